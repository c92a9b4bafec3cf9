"""Responses that are smooth in b, for a scan without shells.

Each is a non-negative mixture of tensors about one axis. That can follow any tissue, however few
volumes share a b-value, and it always falls with b as diffusion makes it.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.model import rician
from narm_cli.model.design import isotropic_basis
from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import RESPONSE_DEGREE, Response, tensor_response

# The diffusivities to mix, times the highest b-value.
_DECAYS = np.r_[0, np.geomspace(0.25, 45, 11)]
_MOST_SAMPLES = 30_000
_FLOOR_ROUNDS = 6
_AXIS_ROUNDS = 3
# In radians. A voxel that asks for a longer step holds no single fibre.
_LONGEST_TURN = 0.2


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Tensors' diffusivities `along` and `across` the axis, and their `amounts` at b=0."""

    along: np.ndarray
    across: np.ndarray
    amounts: np.ndarray

    def parts(self, b_values: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        """Each tensor's attenuation, on a new last axis."""
        rates = self.across + (self.along - self.across) * cosines[..., None] ** 2
        return np.exp(-b_values[..., None] * rates)

    def response(self, b_values: np.ndarray, lmax: int) -> Response:
        parts = zip(self.along, self.across, self.amounts, strict=True)
        rows = np.zeros((len(b_values), lmax // 2 + 1))
        for along, across, amount in parts:
            rows += tensor_response((along, across), amount, b_values, lmax).coefficients
        return Response(rows, b_values)


def of_fibres(
    signal: np.ndarray, cosines: np.ndarray, table: GradientTable, floor: float
) -> Response:
    """The response of single fibres at `cosines` to the gradients, less a floor of σ = `floor`."""
    return _fitted(signal, cosines, table, floor).response(table.knots, RESPONSE_DEGREE)


def of_isotropic(signal: np.ndarray, table: GradientTable) -> Response:
    """The response of a tissue with the mean `signal` (volumes,)."""
    return _fitted(signal[None], None, table, 0).response(table.knots, 0)


def aligned(
    signal: np.ndarray, axes: np.ndarray, table: GradientTable
) -> tuple[np.ndarray, np.ndarray]:
    """The voxels' `axes`, turned to fit their common response, and its signal along each.

    Uneven sampling biases a tensor's axis by degrees, which would blur the response.
    """
    mixture = _fitted(signal, axes @ table.directions.T, table, 0)
    axes, profiles = axes.astype(np.float64), np.empty(signal.shape)
    for start in range(0, len(signal), 256):
        rows = slice(start, start + 256)
        for _ in range(_AXIS_ROUNDS):
            axes[rows], profiles[rows] = _turned(signal[rows], axes[rows], table, mixture)
    return axes, profiles


def misfit(signal: np.ndarray, profiles: np.ndarray, table: GradientTable) -> np.ndarray:
    """The norm of what no multiple of each voxel's profile, nor any isotropic signal, explains."""
    isotropic = isotropic_basis(table)
    own, pattern = (values - values @ isotropic @ isotropic.T for values in (signal, profiles))
    return np.linalg.norm(own - _gains(own, pattern) * pattern, axis=1)


def _turned(
    signal: np.ndarray, axes: np.ndarray, table: GradientTable, mixture: _Mixture
) -> tuple[np.ndarray, np.ndarray]:
    """The axes after one Gauss–Newton step, and the profiles before it."""
    cosines = axes @ table.directions.T
    parts = mixture.parts(table.b_values, cosines)
    profiles = parts @ mixture.amounts
    slopes = parts @ (mixture.amounts * (mixture.across - mixture.along))
    tangents = table.directions - cosines[..., None] * axes[:, None]
    gains = _gains(signal, profiles)
    jacobian = (2 * gains * slopes * table.b_values * cosines)[..., None] * tangents
    steps = (np.linalg.pinv(jacobian, 1e-6) @ (signal - gains * profiles)[..., None])[..., 0]
    axes = axes + np.clip(steps, -_LONGEST_TURN, _LONGEST_TURN)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True), profiles


def _gains(signal: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    squares = np.sum(pattern**2, axis=1, keepdims=True)
    return np.sum(signal * pattern, axis=1, keepdims=True) / np.maximum(squares, 1e-300)


def _fitted(
    signal: np.ndarray, cosines: np.ndarray | None, table: GradientTable, floor: float
) -> _Mixture:
    """The least-squares mixture; of isotropic tensors if there are no `cosines`."""
    from scipy.optimize import nnls

    rates = _DECAYS / table.b_values.max()
    if cosines is None:
        along, across, cosines = rates, rates, np.zeros(signal.shape)
    else:
        along, across = (rates[index] for index in np.tril_indices(len(rates)))
    few = slice(None, None, signal.size // _MOST_SAMPLES + 1)
    parts = _Mixture(along, across, np.ones(len(along))).parts(table.b_values, cosines[few])
    parts, unit = parts.reshape(-1, len(along)), np.abs(signal).max()
    values, sigma = signal[few].ravel() / unit, floor / unit
    orthonormal, triangle = np.linalg.qr(parts)
    # Neighbouring tensors are so alike that the solver needs a trace of a ridge.
    matrix = np.vstack([triangle, 1e-5 * np.linalg.norm(triangle) * np.eye(len(along))])
    bias = np.zeros(len(values))
    for _ in range(_FLOOR_ROUNDS if floor else 1):
        target = np.r_[(values - bias) @ orthonormal, np.zeros(len(along))]
        amounts = nnls(matrix, target, maxiter=100 * len(along))[0]
        if floor:
            bias = sigma * rician.bias(parts @ amounts / sigma)
    used = amounts > 0
    return _Mixture(along[used], across[used], unit * amounts[used])
