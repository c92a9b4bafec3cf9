"""Which voxels of a scan hold tissue, and how linear their tensors are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from narm_cli.calibration.tensors import Tensors
from narm_cli.errors import InputError
from narm_cli.model.scan import Scan

FEWEST_VOXELS = 10
MOST_CANDIDATES = 3000


@dataclass(frozen=True, eq=False)
class Ranking:
    """The voxels of a `scan`, judged by their `smoothed` tensors.

    Noise alone gives dark voxels a high FA, which their neighbours do not share.
    """

    scan: Scan
    smoothed: Tensors

    @cached_property
    def plausible(self) -> np.ndarray:
        """Which voxels are bright enough, and decay enough, to hold tissue or fluid.

        Where most voxels are fluid, their medians are no measure of tissue, which is darker and
        slower.
        """
        b0, diffusivity, tissue = self.scan.b0(), self.smoothed.mean_diffusivity, self._keeps_signal

        def least(values: np.ndarray) -> float:
            return max(0.25 * min(np.median(values), np.median(values[tissue])), 0)

        return (diffusivity > least(diffusivity)) & (b0 > least(b0))

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows that plausibly hold tissue, those with the most linear tensor first."""
        values = self.smoothed.eigenvalues
        rows = np.flatnonzero(self.plausible & (values[:, 2] > 0))
        if len(rows) == 0:
            raise no_decay(self.scan)
        linearity = 1 - values[rows, 1] / values[rows, 0]
        return rows[np.argsort(-linearity, kind="stable")]

    @property
    def best_count(self) -> int:
        """How many `rows` count as the best: a twentieth of the scan, within limits."""
        count = min(len(self.scan.signal) // 20, int(self._keeps_signal.sum()) // 4)
        return int(np.clip(count, FEWEST_VOXELS, MOST_CANDIDATES))

    @cached_property
    def _keeps_signal(self) -> np.ndarray:
        """Which voxels stay bright under diffusion weighting, as tissue does and fluid does not."""
        table = self.scan.gradients
        weighted = self.scan.signal @ (table.b_values / table.b_values.sum()).astype(np.float32)
        bright = np.quantile(weighted, 0.98, method="lower")
        return weighted >= bright - abs(bright) / 2


def no_decay(scan: Scan) -> InputError:
    return InputError(
        f"{scan.name}: no voxel's signal falls with b as diffusion would make it, so no response "
        "can be estimated. Check the b-values and the mask, or pass --response."
    )
