"""The facts of the scan and of the software, for the report's tables."""

import platform
from importlib import metadata

import numpy as np

from narm_cli.model.response import Responses
from narm_cli.report.contents import ReportContents
from narm_cli.version import VERSION

_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "dipy", "matplotlib")


def image_facts(contents: ReportContents) -> dict[str, str]:
    voxels = contents.fod.voxels
    sides = np.linalg.norm(voxels.affine[:3, :3], axis=0)
    facts = {
        "Grid": f"{' × '.join(map(str, voxels.shape))} voxels of "
        f"{' × '.join(f'{side:.3g}' for side in sides)} mm",
        "FOD SH order": str(contents.fod.lmax),
    }
    if contents.scan is not None:
        table = contents.scan.gradients
        shells = zip(np.bincount(table.shell_of), table.shells, strict=True)
        facts["Volumes"] = ", ".join(f"{count} at b={b_value:.0f}" for count, b_value in shells)
        facts["Distinct directions"] = str(table.distinct_directions)
    return facts


def response_origin(responses: Responses) -> str:
    """What the single-fibre response records of its making."""
    wm, text = responses.wm, ""
    if wm.voxel_count:
        text += f" It was estimated from {wm.voxel_count:,} voxels."
    if wm.eigenvalues:
        along, across = 1e3 * np.array(wm.eigenvalues)
        text += (
            f" Its diffusivity is {along:.2f} along the fibre and {across:.2f} across, in µm²/ms."
        )
    return text


def versions(contents: ReportContents) -> dict[str, str]:
    libraries = ", ".join(f"{name} {_version_of(name)}" for name in _LIBRARIES)
    return {
        "Fitted by": f"narm {contents.fitted_by}" if contents.fitted_by else "not recorded",
        "Report by": f"narm {VERSION} on Python {platform.python_version()}, {libraries}",
    }


def _version_of(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "(version unknown)"
