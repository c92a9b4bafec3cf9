"""Estimating the single-fibre response from a scan."""

from dataclasses import replace

import numpy as np

from narm_cli.calibration.responses import mixtures, moments
from narm_cli.calibration.responses.bundles import Bundles
from narm_cli.calibration.tensors import refit_tensors, tensor_volumes
from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import Response
from narm_cli.sphere import harmonics

# The response comes from this share of the best bundles, or else from so many voxels.
_TIGHTEST_SHARE = 0.05
_FEWEST_VOXELS = 30
_CANDIDATES_PER_VOXEL = 8
# As a multiple of the candidates' lower quartile.
_MOST_MISFIT = 1.5


def fitted_response(bundles: Bundles) -> Response:
    """The signal of the tightest bundles of pure white matter, without the Rician floor.

    An FOD can blur a response but not sharpen it, so the response should be as sharp as any
    fibre in the scan. A scan without shells gets one response that is smooth in b.
    """
    table, (rows, axes) = bundles.scan.gradients, _tightest(bundles)
    signal, low = bundles.scan.signal[rows].astype(np.float64), tensor_volumes(table)
    response = mixtures.of_fibres(signal, axes, table, bundles.floors[rows])
    eigenvalues = refit_tensors(signal[:, low], table.select(low)).typical()
    return replace(response, eigenvalues=eigenvalues, voxel_count=len(rows))


def single_fibre_s0(bundles: Bundles, response: Response) -> float:
    """The b=0 signal for a response that has none.

    It gives the response the same mean attenuation as the scan's tightest bundles, so it also
    suits a response in another scan's units.
    """
    table, signal = bundles.scan.gradients, bundles.scan.signal[_tightest(bundles)[0]]
    retention = np.median(
        signal[:, ~table.is_b0].mean(axis=1) / signal[:, table.is_b0].mean(axis=1)
    )
    assert response.b_values is not None
    means = response.coefficients[1:, 0] / np.sqrt(4 * np.pi)
    weighted = np.interp(table.shells, response.b_values[1:], means)[table.shell_of[~table.is_b0]]
    return float(weighted.mean() / retention)


def _tightest(bundles: Bundles) -> tuple[np.ndarray, np.ndarray]:
    """The best rows whose signal is symmetric about their axis, and those axes.

    Pulsation and motion leave voxels, and whole patches, that look sharper than any fibre.
    """
    count = max(round(_TIGHTEST_SHARE * len(bundles.rows)), _FEWEST_VOXELS)
    rows, table = bundles.rows[: _CANDIDATES_PER_VOXEL * count], bundles.scan.gradients
    signal, blend = bundles.scan.signal[rows].astype(np.float64), bundles.blended_signal(rows)
    axes, profiles = mixtures.aligned(
        blend, moments.main_axes(blend @ moments.analysis(table)), table
    )
    if table.has_shells:
        misfit = _asymmetry(signal, axes, table)
    else:
        misfit = mixtures.misfit(signal, profiles, table)
    misfit /= bundles.sigma[rows]
    chosen = np.flatnonzero(misfit <= _MOST_MISFIT * np.quantile(misfit, 0.25))[:count]
    return rows[chosen], axes[chosen]


def _asymmetry(signal: np.ndarray, axes: np.ndarray, table: GradientTable) -> np.ndarray:
    """The norm of what, on each shell, does not depend on the angle to the axis alone."""
    squares = np.zeros(len(signal))
    for shell in range(1, len(table.shells)):
        volumes = table.shell_of == shell
        design = harmonics.zonal_basis(axes @ table.directions[volumes].T, 6)
        values = signal[:, volumes, None]
        squares += np.sum((values - design @ (np.linalg.pinv(design) @ values)) ** 2, axis=(1, 2))
    return np.sqrt(squares)
