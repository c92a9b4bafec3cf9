"""A diffusion scan, as a table with one row per voxel."""

from dataclasses import dataclass, replace

import numpy as np

from narm_cli.model.gradients import GradientTable
from narm_cli.model.voxels import Voxels


@dataclass(frozen=True, eq=False)
class Scan:
    """The float32 `signal` (voxels, volumes) in raw units. `name` is what messages call it."""

    signal: np.ndarray
    voxels: Voxels
    gradients: GradientTable
    name: str = "the scan"

    def b0(self) -> np.ndarray:
        """Each voxel's mean b=0 signal."""
        return self.signal[:, self.gradients.is_b0].mean(axis=1)

    def usable(self) -> np.ndarray:
        """Which voxels can be fitted: those with finite values and a positive b=0 signal."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.isfinite(self.signal.sum(axis=1)) & (self.b0() > 0)

    def select_voxels(self, keep: np.ndarray) -> "Scan":
        if keep.all():
            return self
        return replace(self, signal=self.signal[keep], voxels=self.voxels.select(keep))

    def select_volumes(self, keep: np.ndarray) -> "Scan":
        if keep.all():
            return self
        signal = self.signal.compress(keep, axis=1)
        return replace(self, signal=signal, gradients=self.gradients.select(keep))
