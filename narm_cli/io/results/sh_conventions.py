"""The names of the SH conventions, kept apart so that the parser can list them without NumPy."""

from typing import NamedTuple


class Basis(NamedTuple):
    """A set of harmonics, and the frame of the directions that they take."""

    harmonics: str
    frame: str


HIGHEST_LMAX = 30
NATIVE = "mrtrix3"
BASES = {
    NATIVE: Basis("mrtrix3", "scanner"),
    "dipy": Basis("descoteaux07_legacy", "bvec"),
    "dipy-voxel": Basis("descoteaux07_legacy", "voxel"),
}
