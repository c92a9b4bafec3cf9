"""Choosing the voxels that hold a single fibre, from which a response is estimated."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from narm_cli.calibration.tensors import Tensors, tensor_volumes
from narm_cli.errors import InputError
from narm_cli.model.design import isotropic_basis
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.sphere import harmonics

log = logging.getLogger("narm")

# The paper's rule, and how many voxels must meet it.
LEAST_FA = 0.8
MOST_MINOR_RATIO = 1.5
ENOUGH_VOXELS = 20

_FEWEST_VOXELS = 10
_MOST_CANDIDATES = 3000
# In standard errors.
_SHARPNESS_MARGIN = 2.0
# As a multiple of the candidates' lower quartile.
_MOST_MISFIT = 1.5


@dataclass(frozen=True, eq=False)
class Ranking:
    """The voxels of a `scan`, judged by their `pooled` tensors.

    Noise alone gives dark voxels a high FA, which their neighbours do not share.
    """

    scan: Scan
    pooled: Tensors

    @cached_property
    def plausible(self) -> np.ndarray:
        """Which voxels are bright enough, and decay enough, to hold tissue or fluid.

        Where most voxels are fluid, their medians are no measure of tissue, which is darker and
        slower.
        """
        b0, diffusivity, tissue = self.scan.b0(), self.pooled.mean_diffusivity, self._keeps_signal

        def least(values: np.ndarray) -> float:
            return max(0.25 * min(np.median(values), np.median(values[tissue])), 0)

        return (diffusivity > least(diffusivity)) & (b0 > least(b0))

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows that plausibly hold tissue, those with the most linear tensor first."""
        values = self.pooled.eigenvalues
        rows = np.flatnonzero(self.plausible & (values[:, 2] > 0))
        if len(rows) == 0:
            raise InputError(
                f"{self.scan.name}: no voxel's signal falls with b as diffusion would make it, so "
                "no response can be estimated. Check the b-values and the mask, or pass --response."
            )
        linearity = 1 - values[rows, 1] / values[rows, 0]
        return rows[np.argsort(-linearity, kind="stable")]

    @property
    def best_count(self) -> int:
        """How many `rows` count as the best: a twentieth of the scan, within limits."""
        count = min(len(self.scan.signal) // 20, int(self._keeps_signal.sum()) // 4)
        return int(np.clip(count, _FEWEST_VOXELS, _MOST_CANDIDATES))

    @property
    def best(self) -> np.ndarray:
        return self.rows[: self.best_count]

    def candidates(
        self, refit: Callable[[np.ndarray, GradientTable], Tensors]
    ) -> tuple[np.ndarray, Tensors, np.ndarray]:
        """The first `rows`, their own tensors, and which of them meet the paper's rule."""
        scan, rows = self.scan, self.rows[:_MOST_CANDIDATES]
        volumes = tensor_volumes(scan.gradients)
        tensors = refit(scan.signal[rows][:, volumes], scan.gradients.select(volumes))
        round_profile = tensors.eigenvalues[:, 1] < MOST_MINOR_RATIO * tensors.eigenvalues[:, 2]
        positive = tensors.eigenvalues[:, 2] > 0.01 * tensors.eigenvalues[:, 0]
        return rows, tensors, (tensors.fa > LEAST_FA) & round_profile & positive

    @cached_property
    def _keeps_signal(self) -> np.ndarray:
        """Which voxels stay bright under diffusion weighting, as tissue does and fluid does not."""
        table = self.scan.gradients
        weighted = self.scan.signal @ (table.b_values / table.b_values.sum()).astype(np.float32)
        bright = np.quantile(weighted, 0.98, method="lower")
        return weighted >= bright - abs(bright) / 2


def say_if_few_qualify(scan: Scan, qualifies: np.ndarray, used: int) -> None:
    if qualifies.sum() < ENOUGH_VOXELS:
        log.warning(
            "%s: only %d voxels have FA > %g with a round profile, so the response comes from "
            "the %d best-ranked voxels.",
            scan.name,
            qualifies.sum(),
            LEAST_FA,
            used,
        )


def symmetric(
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
    return well_fitted(np.sqrt(squares) / sigma)


def well_fitted(misfit: np.ndarray) -> np.ndarray:
    return misfit <= _MOST_MISFIT * np.quantile(misfit, 0.25)


def sharpest(
    signal: np.ndarray, profiles: np.ndarray, table: GradientTable, sigma: np.ndarray
) -> np.ndarray:
    """Which voxels are in the sharpest tenth, or too close to it for the noise to tell.

    Without that margin, a noisy scan would pick the voxels that its noise had sharpened.
    `profiles` (voxels, volumes) have the shape of a fibre's signal along each voxel's axis.
    """
    weighted = ~table.is_b0
    isotropic = isotropic_basis(table)[weighted, 1:]
    pattern = profiles[:, weighted]
    pattern = pattern - pattern @ isotropic @ isotropic.T
    scale = np.sum(pattern**2, axis=1) * np.abs(signal[:, weighted]).mean(axis=1)
    sharpness = np.sum(pattern * signal[:, weighted], axis=1) / scale
    error = np.median(sigma * np.linalg.norm(pattern, axis=1) / scale)
    falling = np.sort(sharpness)[::-1]
    limit = falling[len(falling) // 20] - _SHARPNESS_MARGIN * error
    fewest = min(max(len(falling) // 10, _FEWEST_VOXELS), len(falling))
    return sharpness >= min(limit, falling[fewest - 1])
