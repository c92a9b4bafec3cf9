"""How much a voxel's signal varies with direction, at SH orders 2 and 4, and what chance gives."""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.plus.smoothing import Blend
from narm_cli.model.lattice import FACES
from narm_cli.runtime.parallel import for_chunks
from narm_cli.sphere import harmonics

# Even a voxel without fibres varies by more than its noise, since some signal leaks from next door.
_LEAK = 1.2
# Motion and eddy currents leave about this many times the variance at orders 2 and 4 as above.
_ARTEFACT_GROWTH = 2.0
# That variance counts from this many standard errors above what noise would leave.
_CHANCE = 1.5
# Neighbours are alike if their order 2 differs by under this share of a tight bundle's.
_ALIKE = 0.3


@dataclass(frozen=True, eq=False)
class Energy:
    """The signal of one SH order, in units of the noise.

    Attributes:
        squares: Each voxel's sum of squares over the order's coordinates.
        count: How many coordinates those are.
        null: Each voxel's variance per coordinate from noise and artefacts alone.
        of_bundle: The mean square per coordinate of a voxel that equals the response, over s0².
    """

    squares: np.ndarray
    count: int
    null: np.ndarray
    of_bundle: float

    def log_likelihoods(self, variances: np.ndarray) -> np.ndarray:
        """For Gaussian signals with these `variances` (voxels, n) beyond the null."""
        total = self.null[:, None] + variances
        return -(self.squares[:, None] / total + self.count * np.log(total)) / 2

    def amplitudes(self, levels: np.ndarray) -> np.ndarray:
        """The signal over that of a tight bundle with a b=0 signal of `levels`, at most 1."""
        excess = np.maximum(self.squares / self.count - self.null, 0)
        return np.minimum(np.sqrt(excess / self.of_bundle) / levels, 1)


def energies(
    inputs: FitInputs, own: np.ndarray, blend: Blend, faces: np.ndarray, levels: np.ndarray
) -> tuple[Energy, Energy]:
    """Order 2 of the `blend`, and order 4 of the voxels' `own` signals.

    The blend has shrunk order 4 by an unknown amount. So that is averaged over the neighbours in
    `faces` instead, as far as their order 2 is alike. What the same mean leaves at the higher
    orders, beyond noise, is taken for artefacts. A voxel of white matter with the same weighted
    signal would have a b=0 signal of `levels`.
    """
    second = inputs.design.bands[1]
    count, smoothed = min(9, own.shape[1] - second.stop), blend.signals[:, second]
    powers = harmonics.with_lmax(inputs.design.fibres, 4) ** 2 / (4 * np.pi)
    of_order2 = float(powers[second, 1:6].sum()) / 5 + 1e-12
    of_order4 = float(powers[second.stop : second.stop + count, 6:].sum()) / max(count, 1)
    stencil = inputs.calibration.noise.correlation.among(np.vstack([0 * FACES[0], FACES]))
    higher, spare = own[:, second.stop :], max(own.shape[1] - second.stop - count, 1)
    squares, noise, artefacts = np.empty((3, len(own)), np.float32)

    def work(rows: slice) -> None:
        around = np.column_stack([np.arange(rows.start, rows.stop), faces[rows]])
        gaps = np.mean((smoothed[around] - smoothed[rows, None]) ** 2, axis=2)
        reach = of_order2 * (_ALIKE * levels[rows, None]) ** 2 + 4 * blend.noise_left
        weights = np.exp(-((gaps / reach) ** 2))
        weights[:, 1:] *= around[:, 1:] != around[:, :1]
        weights /= weights.sum(axis=1, keepdims=True)
        means = (weights[:, None] @ higher[around])[:, 0] ** 2
        squares[rows] = means[:, :count].sum(axis=1)
        noise[rows] = np.sum(weights @ stencil * weights, axis=1)
        by_chance = noise[rows] * (1 + _CHANCE * np.sqrt(2 / spare))
        artefacts[rows] = np.maximum(means[:, count:].sum(axis=1) / spare - by_chance, 0)

    for_chunks(len(own), 4096, work, "measuring anisotropy")
    artefacts *= _ARTEFACT_GROWTH
    # What a denoiser leaves of the noise lies in few coordinates, and in some places more than in
    # others. So chance gives larger sums of squares than its mean variance would.
    leak = _LEAK * (1 + 2 * inputs.calibration.noise.levels.cleared)
    null = leak * blend.noise_left + artefacts
    return (
        Energy(np.einsum("vk,vk->v", smoothed, smoothed), smoothed.shape[1], null, of_order2),
        Energy(squares, count, leak * noise + artefacts, of_order4),
    )
