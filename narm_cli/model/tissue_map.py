"""The tissues that another image, such as a T1, shows in a scan's voxels."""

from dataclasses import dataclass

import numpy as np

# No registration is exact, so another image rules out no fibres.
_LEAST_WHITE = 0.05
# A voxel with more pathological tissue than this gives no response.
_HEALTHY = 0.1


@dataclass(frozen=True, eq=False)
class TissueMap:
    """Each voxel's share of `white` matter, of `subcortical` grey matter and of `pathological`
    tissue, and the share that the image leaves `uncovered`. `name` is what messages call it."""

    white: np.ndarray
    subcortical: np.ndarray
    pathological: np.ndarray
    uncovered: np.ndarray
    name: str

    def select(self, rows: np.ndarray) -> "TissueMap":
        shares = (self.white, self.subcortical, self.pathological, self.uncovered)
        white, subcortical, pathological, uncovered = (share[rows] for share in shares)
        return TissueMap(white, subcortical, pathological, uncovered, self.name)

    def probability_of_white(self, learned: np.ndarray) -> np.ndarray:
        """Even odds where the tissue is pathological, and the `learned` where it is uncovered."""
        white = self.white + self.pathological / 2 + self.uncovered * learned
        return np.clip(white, _LEAST_WHITE, 1)

    @property
    def is_healthy(self) -> np.ndarray:
        return self.pathological < _HEALTHY
