"""Estimating the single-fibre response from a scan."""

from dataclasses import replace

import numpy as np

from narm_cli.calibration.responses import smooth
from narm_cli.calibration.responses import voxels as fibre_voxels
from narm_cli.calibration.responses.voxels import Ranking
from narm_cli.calibration.tensors import refit_tensors, tensor_volumes
from narm_cli.model import rician
from narm_cli.model.design import isotropic_basis
from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import RESPONSE_DEGREE, Response, tensor_response, zonal_transform
from narm_cli.sphere import harmonics

# How many standard errors a coefficient needs to count as more than noise.
_SIGNIFICANT = 3.0


def fitted_response(ranking: Ranking, sigma: np.ndarray, floors: np.ndarray) -> Response:
    """A free zonal profile on each shell, fitted to the sharpest of the best-ranked voxels.

    An FOD can blur a response but not sharpen it, so the response should be as sharp as any
    fibre in the scan. `sigma` is each voxel's noise level and `floors` the σ of its Rician floor,
    or zero; the profile is that of the signal without the floor. A scan without shells gets one
    response that is smooth in b.
    """
    scan, table = ranking.scan, ranking.scan.gradients
    rows, tensors, qualifies = ranking.candidates(refit_tensors)
    chosen = np.arange(len(rows))[: ranking.best_count]
    signal, sigma = scan.signal[rows[chosen]].astype(np.float64), sigma[rows[chosen]]
    axes = _fibre_axes(signal, table, tensors.axes[chosen])
    if table.has_shells:
        profiles = 1 - (axes @ table.directions.T) ** 2
        alike = fibre_voxels.symmetric(signal, axes @ table.directions.T, table, sigma)
    else:
        axes, profiles = smooth.aligned(signal, axes, table)
        alike = fibre_voxels.well_fitted(smooth.misfit(signal, profiles, table) / sigma)
    chosen = chosen[alike]
    chosen = chosen[fibre_voxels.sharpest(signal[chosen], profiles[chosen], table, sigma[chosen])]
    fibre_voxels.say_if_few_qualify(scan, qualifies, len(chosen))

    signal, cosines = signal[chosen], axes[chosen] @ table.directions.T
    eigenvalues, floor = tensors.typical(chosen), float(np.median(floors[rows[chosen]]))
    if not table.has_shells:
        response = smooth.of_fibres(signal, cosines, table, floor)
        return replace(response, eigenvalues=eigenvalues, voxel_count=len(signal))
    response = tensor_response(eigenvalues, float(signal[:, table.is_b0].mean()), table.shells)
    for shell in range(1, len(table.shells)):
        volumes = table.shell_of == shell
        tensor = response.coefficients[shell]
        profile = _zonal_fit(cosines[:, volumes].ravel(), signal[:, volumes].ravel(), tensor)
        response.coefficients[shell] = _without_floor(profile, floor)
    return replace(response, voxel_count=len(signal))


def single_fibre_s0(ranking: Ranking, response: Response) -> float:
    """The b=0 signal for a response that has none.

    It gives the response the same mean attenuation as the scan's best-ranked voxels, so it also
    suits a response in another scan's units.
    """
    scan = ranking.scan
    signal = scan.signal[ranking.best].mean(axis=0, dtype=np.float64)
    is_b0 = scan.gradients.is_b0
    assert response.b_values is not None
    means = response.coefficients[1:, 0] / np.sqrt(4 * np.pi)
    weighted = np.interp(scan.gradients.shells, response.b_values[1:], means)
    weighted = weighted[scan.gradients.shell_of[~is_b0]]
    return float(signal[is_b0].mean() * weighted.mean() / signal[~is_b0].mean())


def _fibre_axes(signal: np.ndarray, table: GradientTable, tensor_axes: np.ndarray) -> np.ndarray:
    """The tensors' axes, or with more shells than they saw, those of all shells' degree 2."""
    if tensor_volumes(table).all():
        return tensor_axes
    weighted = ~table.is_b0
    x = table.directions[weighted]
    outer = (x[:, :, None] * x[:, None, :] - np.eye(3) / 3).reshape(-1, 9)
    isotropic = isotropic_basis(table)[weighted, 1:]
    fitted = np.linalg.lstsq(np.hstack([outer, isotropic]), signal[:, weighted].T, rcond=1e-8)[0]
    return np.linalg.eigh(fitted[:9].T.reshape(-1, 3, 3))[1][:, :, 0]


def _zonal_fit(cosines: np.ndarray, values: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Zonal coefficients: fitted while a degree stands out of the noise, then the `tensor`'s."""
    design = harmonics.zonal_basis(cosines, RESPONSE_DEGREE)
    departure = values - design @ tensor
    profile = tensor.copy()
    for count in range(1, design.shape[1] + 1):
        columns = design[:, :count]
        if len(values) < 4 * count or np.linalg.cond(columns) > 30:
            break
        fitted = np.linalg.lstsq(columns, departure)[0]
        leverage = np.linalg.inv(columns.T @ columns)[-1, -1]
        error = np.std(departure - columns @ fitted) * np.sqrt(leverage)
        own = tensor[:count] + fitted
        # A fibre's coefficients alternate in sign and fall; anything else is an artefact.
        if count > 2 and not (0 < -own[-1] / own[-2] < 1 and abs(own[-1]) > _SIGNIFICANT * error):
            break
        profile[:count] = own
    return profile


def _without_floor(profile: np.ndarray, sigma: float) -> np.ndarray:
    if sigma == 0:
        return profile
    to_values, to_coefficients = zonal_transform()
    return sigma * rician.signal_of(profile @ to_values / sigma) @ to_coefficients
