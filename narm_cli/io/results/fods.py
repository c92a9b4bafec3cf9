"""FOD images, in MRtrix3's convention or DIPY's."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io.images.contents import what_else
from narm_cli.io.images.reader import Image, load_mask, open_image
from narm_cli.io.images.writer import save_image
from narm_cli.io.outputs import together
from narm_cli.io.paths import PathLike
from narm_cli.io.results import sh_conversion
from narm_cli.io.results.basis_guess import coherent_basis
from narm_cli.io.results.sh_conventions import BASES, HIGHEST_LMAX, NATIVE, Basis
from narm_cli.io.results.sidecars import load_sidecar, save_sidecar, sidecar_of
from narm_cli.model.fod import Fod
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.messages import counted, note
from narm_cli.sphere import harmonics

log = logging.getLogger("narm")


def load_fod(path: PathLike, mask: PathLike | None = None, *, basis: str | None = None) -> Fod:
    """Read an FOD image inside `mask`, or else wherever it is not zero.

    `basis` is "mrtrix3", "dipy" or "dipy-voxel". By default it is what narm recorded when it
    wrote the image, and for another tool's the one in which its fibres continue.
    """
    return load_fod_image(open_image(path), mask, basis)


def load_fod_image(image: Image, mask: PathLike | None, basis: str | None) -> Fod:
    """`load_fod` for an image that is open already."""
    _require_lmax(image)
    if mask:
        return read_fod(image, load_mask(mask, image), basis)
    return read_fod(image, Voxels(support(image, image.everywhere()), image.header.affine), basis)


def save_fod(
    path: PathLike, fod: Fod, *, basis: str = NATIVE, record: Mapping[str, object] | None = None
) -> None:
    """Write the float32 image in `basis`, and a JSON sidecar that also holds `record`."""
    _require_known(basis)
    convention = BASES[basis]
    coefficients = sh_conversion.to_basis(fod.coefficients, basis, fod.voxels.affine)
    encoding = {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": {"scanner": "xyz", "bvec": "bvec", "voxel": "ijk"}[convention.frame],
        "SphericalHarmonicBasis": "mrtrix3" if basis == NATIVE else "descoteaux",
        "SphericalHarmonicDegree": fod.lmax,
    }
    own = {"basis": convention.harmonics, "frame": convention.frame, "lmax": fod.lmax}
    with together():
        save_image(path, coefficients, fod.voxels, content=f"fod basis={basis}")
        save_sidecar(Path(path), {**own, **(record or {}), **own, "OrientationEncoding": encoding})


def read_fod(
    image: Image, voxels: Voxels, basis: str | None = None, table: np.ndarray | None = None
) -> Fod:
    """The FODs of `voxels`, from `table` if it is read already. Those not finite become zero."""
    _require_lmax(image)
    table = image.read(voxels) if table is None else table
    if other := what_else(image, table):
        raise InputError(
            f"{image.path} is not an FOD: its values look like {other}. "
            "Give the output of `narm fit` or `dwi2fod`."
        )
    basis = _chosen_basis(image, basis)
    finite = np.isfinite(table).all(axis=1)
    if not finite.all():
        spoilt = counted(int(np.sum(~finite)), "voxel")
        note("%s is not finite in %s, taken as empty.", image.path, spoilt)
        table[~finite] = 0
    return Fod(sh_conversion.from_basis(table, basis, image.header.affine), voxels)


def recorded_basis(image: Image) -> str:
    """The convention that the sidecar or the header names, or else that the fibres show."""
    name = in_header = _stamped_basis(image)
    if "basis" in (sidecar := load_sidecar(image.path)):
        recorded = Basis(sidecar["basis"], sidecar.get("frame", ""))
        name = next((name for name, basis in BASES.items() if basis == recorded), None)
        if name is None or in_header not in (None, name):
            raise InputError(
                f"{sidecar_of(image.path)} gives the basis {recorded.harmonics} in the frame "
                f"{recorded.frame}, which is not that of {image.path}. "
                "Restore or remove the sidecar."
            )
    if name is None:
        name = coherent_basis(image)
        how = "its fibres show no other" if name == NATIVE else "its fibres continue in that"
        note("%s does not state its basis. It is read as %s, since %s.", image.path, name, how)
    elif name != NATIVE and (not in_header or image.header.is_rewritten):
        log.warning(
            "%s is read as %s because narm recorded that, but another tool has written the image "
            "since. If that changed the convention, name the new one. If it changed the order of "
            "the axes, export the FOD again.",
            image.path,
            name,
        )
    return name


def support(image: Image, grid: Voxels) -> np.ndarray:
    """Where on `grid` the FODs are not zero."""
    mass = image.first_volume(grid)
    return np.isfinite(mass) & (mass != 0)


def _require_lmax(image: Image) -> None:
    count = image.header.volumes
    lmax = harmonics.lmax_of(count)
    if not lmax:
        raise InputError(
            f"{image.path} is not an FOD: it has {count} volume{'s' * (count > 1)}, where even "
            "spherical harmonics have 6, 15, 28, 45, 66, 91 and so on. "
            "Give the output of `narm fit` or `dwi2fod`."
        )
    if lmax > HIGHEST_LMAX:
        raise InputError(
            f"{image.path} has SH order {lmax}, above the limit of {HIGHEST_LMAX}. "
            "Keep its first volumes with `mrconvert -coord 3`."
        )


def _require_known(basis: str) -> None:
    if basis not in BASES:
        raise InputError(f"There is no basis '{basis}'. Choose one of {', '.join(BASES)}.")


def _chosen_basis(image: Image, given: str | None) -> str:
    if not given:
        return recorded_basis(image)
    _require_known(given)
    if (in_header := _stamped_basis(image)) not in (None, given):
        log.warning("%s was written as %s. Reading it as %s.", image.path, in_header, given)
    return given


def _stamped_basis(image: Image) -> str | None:
    # The header repeats the sidecar, since images are often moved without theirs.
    stamp = re.match(r"narm \S+ fod basis=(\S+)", image.header.description)
    return stamp[1] if stamp and stamp[1] in BASES else None
