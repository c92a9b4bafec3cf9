"""The peaks of an FOD image."""

from narm_cli.errors import InputError
from narm_cli.estimators.result import FitResult
from narm_cli.model.fod import Fod, Peaks
from narm_cli.sphere import peaks


def find_peaks(fod: Fod, num: int = 3, threshold: float = peaks.DEFAULT_THRESHOLD) -> Peaks:
    """The `num` largest peaks in each voxel that reach `threshold` times its largest.

    Peaks are refined by Newton steps. An isotropic voxel has none.
    """
    if num < 1 or not 0 <= threshold <= 1:
        raise InputError(
            f"Cannot find {num} peaks above {threshold}: ask for at least one, with a threshold "
            "from 0 to 1."
        )
    return Peaks(*peaks.find_peaks(fod.coefficients, num, threshold), fod.voxels)


def peaks_of(result: FitResult) -> Peaks:
    """The peaks of a fit's FODs before any cut to a lower order, which would merge close ones."""
    if result.confidence:
        return result.confidence.peaks
    return find_peaks(result.sharp_fod or result.fod)
