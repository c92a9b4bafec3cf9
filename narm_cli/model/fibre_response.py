"""Estimating the single-fibre response from a scan."""

import logging
from dataclasses import replace

import numpy as np

from narm_cli.errors import InputError
from narm_cli.model import rician
from narm_cli.model.gradients import FEWEST_DIRECTIONS, GradientTable
from narm_cli.model.response import RESPONSE_DEGREE, Response, tensor_response, zonal_transform
from narm_cli.model.scan import Scan
from narm_cli.model.tensor import Tensors, refit_tensors, tensor_volumes
from narm_cli.sphere import harmonics

log = logging.getLogger("narm")

LEAST_FA = 0.8
MOST_MINOR_RATIO = 1.5

_ENOUGH_VOXELS = 20
_FEWEST_VOXELS = 10
_MOST_BEST_RANKED = 300
_MOST_CANDIDATES = 3000
# How many standard errors a coefficient needs to count as more than noise.
_SIGNIFICANT = 3.0
_SHARPNESS_MARGIN = 2.0
# As a multiple of the candidates' lower quartile.
_MOST_MISFIT = 1.5


def tensor_rule_response(scan: Scan, pooled: Tensors) -> Response:
    """The paper's response: the median tensor of the voxels with FA > 0.8 and a round profile.

    Tissue does not decay as one tensor, so each shell that can determine its own gets its own.
    """
    rows, tensors, qualifies = _candidates(scan, pooled)
    chosen = np.flatnonzero(qualifies)
    if len(chosen) < _ENOUGH_VOXELS:
        chosen = np.arange(len(rows))[: min(_best_count(scan), _MOST_BEST_RANKED)]
    _say_if_few_qualify(scan, qualifies, len(chosen))
    signal, table = scan.signal[rows[chosen]], scan.gradients
    s0 = float(np.median(signal[:, table.is_b0].mean(axis=1)))
    overall = _median_eigenvalues(tensors.eigenvalues[chosen])
    response = tensor_response(overall, s0, table.shells)
    for shell in range(1, len(table.shells)):
        volumes = table.is_b0 | (table.shell_of == shell)
        own = table.select(volumes)
        if own.distinct_directions >= FEWEST_DIRECTIONS:
            eigenvalues = _median_eigenvalues(refit_tensors(signal[:, volumes], own).eigenvalues)
            response.coefficients[shell] = tensor_response(
                eigenvalues, s0, own.shells
            ).coefficients[1]
    return replace(response, voxel_count=len(signal))


def fitted_response(scan: Scan, pooled: Tensors, sigma: np.ndarray, floors: np.ndarray) -> Response:
    """A free zonal profile on each shell, fitted to the sharpest of the best-ranked voxels.

    An FOD can blur a response but not sharpen it, so the response should be as sharp as any
    fibre in the scan. `sigma` is each voxel's noise level and `floors` the σ of its Rician floor,
    or zero; the profile is that of the signal without the floor.
    """
    table = scan.gradients
    rows, tensors, qualifies = _candidates(scan, pooled)
    chosen = np.arange(len(rows))[: _best_count(scan)]
    signal = scan.signal[rows[chosen]].astype(np.float64)
    cosines = _fibre_axes(signal, table, tensors.axes[chosen]) @ table.directions.T
    for select in (_symmetric, _sharpest):
        keep = select(signal, cosines, table, sigma[rows[chosen]])
        chosen, signal, cosines = chosen[keep], signal[keep], cosines[keep]
    _say_if_few_qualify(scan, qualifies, len(chosen))

    eigenvalues = _median_eigenvalues(tensors.eigenvalues[chosen])
    response = tensor_response(eigenvalues, float(signal[:, table.is_b0].mean()), table.shells)
    floor = float(np.median(floors[rows[chosen]]))
    for shell in range(1, len(table.shells)):
        volumes = table.shell_of == shell
        tensor = response.coefficients[shell]
        profile = _zonal_fit(cosines[:, volumes].ravel(), signal[:, volumes].ravel(), tensor)
        response.coefficients[shell] = _without_floor(profile, floor)
    return replace(response, voxel_count=len(signal))


def single_fibre_s0(scan: Scan, pooled: Tensors, response: Response) -> float:
    """The b=0 signal for a response that has none.

    It gives the response the same mean attenuation as the scan's best-ranked voxels, so it also
    suits a response in another scan's units.
    """
    signal = scan.signal[_ranked(scan, pooled)[: _best_count(scan)]].mean(axis=0, dtype=np.float64)
    is_b0 = scan.gradients.is_b0
    weighted = response.coefficients[scan.gradients.shell_of[~is_b0], 0] / np.sqrt(4 * np.pi)
    return float(signal[is_b0].mean() * weighted.mean() / signal[~is_b0].mean())


def _ranked(scan: Scan, pooled: Tensors) -> np.ndarray:
    """The rows that plausibly hold tissue, those with the most linear tensor first.

    Noise alone gives dark voxels a high FA, so the rank comes from the `pooled` tensors.
    """
    b0, values = scan.b0(), pooled.eigenvalues
    diffusing = pooled.mean_diffusivity > max(0.25 * np.median(pooled.mean_diffusivity), 0)
    rows = np.flatnonzero(diffusing & (b0 > 0.25 * np.median(b0)) & (values[:, 2] > 0))
    if len(rows) == 0:
        raise InputError(
            f"{scan.name}: no voxel's signal falls with b as diffusion would make it, so no "
            "response can be estimated. Check the b-values and the mask, or pass --response."
        )
    linearity = 1 - values[rows, 1] / values[rows, 0]
    return rows[np.argsort(-linearity, kind="stable")]


def _candidates(scan: Scan, pooled: Tensors) -> tuple[np.ndarray, Tensors, np.ndarray]:
    """The first `_ranked` rows, their own tensors, and which of them meet the paper's rule."""
    rows = _ranked(scan, pooled)[:_MOST_CANDIDATES]
    volumes = tensor_volumes(scan.gradients)
    tensors = refit_tensors(scan.signal[rows][:, volumes], scan.gradients.select(volumes))
    round_profile = tensors.eigenvalues[:, 1] < MOST_MINOR_RATIO * tensors.eigenvalues[:, 2]
    positive = tensors.eigenvalues[:, 2] > 0.01 * tensors.eigenvalues[:, 0]
    return rows, tensors, (tensors.fa > LEAST_FA) & round_profile & positive


def _best_count(scan: Scan) -> int:
    return int(np.clip(len(scan.signal) // 20, _FEWEST_VOXELS, _MOST_CANDIDATES))


def _say_if_few_qualify(scan: Scan, qualifies: np.ndarray, used: int) -> None:
    if qualifies.sum() < _ENOUGH_VOXELS:
        log.warning(
            "%s: only %d voxels have FA > %g with a round profile, so the response comes from "
            "the %d best-ranked voxels.",
            scan.name,
            qualifies.sum(),
            LEAST_FA,
            used,
        )


def _symmetric(
    signal: np.ndarray, cosines: np.ndarray, table: GradientTable, sigma: np.ndarray
) -> np.ndarray:
    """Which voxels have a signal that depends on the angle to their axis alone.

    Pulsation and motion leave voxels, and whole patches, that look sharper than any fibre.
    """
    squares = np.zeros(len(signal))
    for shell in range(1, len(table.shells)):
        volumes = table.shell_of == shell
        design, values = harmonics.zonal_basis(cosines[:, volumes], 6), signal[:, volumes, None]
        squares += np.sum((values - design @ (np.linalg.pinv(design) @ values)) ** 2, axis=(1, 2))
    misfit = np.sqrt(squares) / sigma
    return misfit <= _MOST_MISFIT * np.quantile(misfit, 0.25)


def _sharpest(
    signal: np.ndarray, cosines: np.ndarray, table: GradientTable, sigma: np.ndarray
) -> np.ndarray:
    """Which voxels are in the sharpest tenth, or too close to it for the noise to tell.

    Without that margin, a noisy scan would pick the voxels that its noise had sharpened.
    """
    weighted = ~table.is_b0
    shell_means = np.eye(len(table.shells))[table.shell_of[weighted], 1:]
    shell_means /= np.sqrt(shell_means.sum(axis=0))
    pattern = 1 - cosines[:, weighted] ** 2
    pattern -= pattern @ shell_means @ shell_means.T
    scale = np.sum(pattern**2, axis=1) * np.abs(signal[:, weighted]).mean(axis=1)
    sharpness = np.sum(pattern * signal[:, weighted], axis=1) / scale
    error = np.median(sigma * np.linalg.norm(pattern, axis=1) / scale)
    falling = np.sort(sharpness)[::-1]
    limit = falling[len(falling) // 20] - _SHARPNESS_MARGIN * error
    fewest = min(max(len(falling) // 10, _FEWEST_VOXELS), len(falling))
    return sharpness >= min(limit, falling[fewest - 1])


def _median_eigenvalues(eigenvalues: np.ndarray) -> tuple[float, float]:
    return float(np.median(eigenvalues[:, 0])), float(np.median(eigenvalues[:, 1:]))


def _fibre_axes(signal: np.ndarray, table: GradientTable, tensor_axes: np.ndarray) -> np.ndarray:
    """The tensors' axes, or with more shells than they saw, those of all shells' degree 2."""
    if tensor_volumes(table).all():
        return tensor_axes
    weighted = ~table.is_b0
    x = table.directions[weighted]
    outer = (x[:, :, None] * x[:, None, :] - np.eye(3) / 3).reshape(-1, 9)
    shell_means = np.eye(len(table.shells))[table.shell_of[weighted]]
    fitted = np.linalg.lstsq(np.hstack([outer, shell_means]), signal[:, weighted].T, rcond=1e-8)[0]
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
