"""A paragraph on the method, for a manuscript, and the facts of the scan and the software."""

import platform
from collections.abc import Mapping
from importlib import metadata

import numpy as np

from narm_cli.calibration.repair.record import Repairs
from narm_cli.model.response import Responses
from narm_cli.report.contents import ReportContents
from narm_cli.version import VERSION

_WORKS = {
    "Yang et al.": "Yang J, Hwang S, Shi M, Peng J. Estimating spatially-smoothed fiber "
    "orientation distribution from diffusion-MRI experiments.",
    "Veraart et al., 2016": "Veraart J, Fieremans E, Novikov DS. Diffusion MRI noise mapping using "
    "random matrix theory. Magnetic Resonance in Medicine 76 (2016), 1582–1593.",
    "Jeurissen et al., 2014": "Jeurissen B, Tournier J-D, Dhollander T, Connelly A, Sijbers J. "
    "Multi-tissue constrained spherical deconvolution for improved analysis of multi-shell "
    "diffusion MRI data. NeuroImage 103 (2014), 411–426.",
    "Schilling et al., 2019": "Schilling KG, Yeh F-C, Nath V, et al. A fiber coherence index for "
    "quality control of B-table orientation in diffusion MRI scans. Magnetic Resonance Imaging 58 "
    "(2019), 82–89.",
}
_NARM = "Signals were pooled over neighbours with alike FODs by the nearest-neighbour adaptive "
_POOLING = {
    "sn-lasso": "Each voxel was fitted on its own.",
    "pmarm": "Signals were pooled over neighbours with alike FODs by PMARM (Yang et al.).",
    "narm-ot-1": _NARM + "regression model, in one stage with the optimal-transport distance.",
    "narm-ot": _NARM + "regression model, in two stages with the optimal-transport distance.",
    "narm-h": _NARM + "regression model, in two stages, the second with the Hellinger distance.",
    "narm-plus": "Signals were pooled over alike neighbours by a local linear extension of the "
    "nearest-neighbour adaptive regression model, and the Rician bias of magnitude data was "
    "removed.",
}
_BLEND = (
    "The pooling was blended with a spatial Wiener filter learned from the scan, in the shares "
    "that minimised Stein's unbiased risk estimate."
)
_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "dipy", "matplotlib")


def paragraph(contents: ReportContents) -> str | None:
    """What was done; None for an FOD of which narm has no record."""
    settings = contents.parameters
    if contents.fitted_by is None or "method" not in settings:
        return None
    method, responses = str(settings["method"]), contents.responses
    sentences = [
        f"Fibre orientation distributions (FODs) were estimated with narm {contents.fitted_by} "
        f"(method {method}) by non-negative spherical deconvolution with an L1 penalty on "
        f"spherical needlets (Yang et al.), up to harmonic degree {contents.fod.lmax}.",
        *_corrections(contents),
        _POOLING.get(method),
        bool(settings.get("pooling_shares")) and _BLEND,
        *_shaping(settings),
        settings.get("ot") == "flow"
        and "The optimal-transport distance was approximated by a flow on the sphere.",
        settings.get("sigma") == "estimated"
        and "The noise level was estimated from the scan by the Marchenko–Pastur law "
        "(Veraart et al., 2016).",
        responses is not None
        and responses.gm is not None
        and "Isotropic terms for grey matter and CSF were fitted beside the FOD "
        "(Jeurissen et al., 2014).",
        settings.get("normalise") == "b0"
        and f"Signals were divided by the {'fitted ' * ('tissue_prior' in settings)}b=0 signal.",
        contents.gradients is not None
        and contents.gradients.verdict == "ok"
        and "The gradient table's axes were checked by fibre coherence (Schilling et al., 2019).",
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def _shaping(settings: Mapping[str, object]) -> list[str]:
    """The steps of narm-plus between its pooling and its FODs, in the version that ran."""
    is_local = "dispersion_prior" in settings
    steps = {
        "Each voxel's lobes were given a width of their own: the posterior mean under a prior "
        "fitted to the scan, from the evidence of the voxel and its six neighbours.": is_local,
        "All lobes were broadened to the width of the scan's usual single fibre.": (
            not is_local and settings.get("dispersion")
        ),
        "The FOD's mass was penalised too, and FODs were faded out where their anisotropy could "
        "not be told from noise.": settings["method"] == "narm-plus",
        "That penalty was released in crossing white matter, as identified by a mixture model of "
        "the scan's own contrast and anisotropy.": "tissue_prior" in settings,
        "The penalty followed each voxel's noise and residual.": is_local,
        "The amounts of the tissues were then refitted without the penalty.": is_local,
        "Each lobe was averaged with the voxels that it points to.": settings.get("continuation"),
    }
    return [sentence for sentence, applies in steps.items() if applies]


def _corrections(contents: ReportContents) -> list[str]:
    repairs, settings = contents.repairs or Repairs(), contents.parameters
    made = {
        "Volumes were scaled for changes of gain.": repairs.gains,
        "Missing measurements and slice dropouts were replaced by Gaussian-process predictions "
        "from each voxel's other volumes.": repairs.filled_voxels or repairs.dropouts,
        "Volumes that repeated others, or that the others did not predict, were left out.": (
            repairs.left_out
        ),
        "Volumes were weighted by their errors.": settings.get("method") == "narm-plus"
        and any(0 < weight != 1 for _, weight in repairs.weights),
        "Signals were corrected for gradient nonlinearity.": settings.get("grad_dev"),
        "The scan had no shells, so responses were smooth functions of b.": (
            settings.get("has_shells") is False
        ),
    }
    return [sentence for sentence, applies in made.items() if applies]


def references(text: str) -> list[str]:
    """The works that `text` cites."""
    return [reference for citation, reference in _WORKS.items() if f"({citation})" in text]


def image_facts(contents: ReportContents) -> dict[str, str]:
    voxels = contents.fod.voxels
    sides = np.linalg.norm(voxels.affine[:3, :3], axis=0)
    facts = {
        "Grid": f"{' × '.join(map(str, voxels.shape))} voxels of "
        f"{' × '.join(f'{side:.3g}' for side in sides)} mm",
        "FOD degree": str(contents.fod.lmax),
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
