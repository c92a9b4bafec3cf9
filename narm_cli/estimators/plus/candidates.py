"""The estimates of a signal that narm-plus blends. Signals are in units of their noise."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from narm_cli.model.voxels import Voxels
from narm_cli.smoothing.neighbours import padded
from narm_cli.smoothing.plus.adaptive import Job, smooth_adaptively
from narm_cli.smoothing.plus.learned_filter import LearnedFilter
from narm_cli.smoothing.plus.low_rank import low_rank

KINDS = {"data": np.s_[:1], "filter": np.s_[1:2], "pilot": np.s_[2:3], "alike": np.s_[3:]}
"""Where each kind stands among the candidates."""
LINEAR = 2
"""How many of the candidates, from the first, are linear in the data."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """The data; the `learned` filter's estimate; a local-PCA estimate; and for each of the
    `gammas`, NARM's smoothing of the data and of that estimate within `radius`.

    Voxels are compared by the coordinates from `first` on. `redundancy` is that of the noise.
    """

    learned: LearnedFilter | None
    gammas: list[float]
    radius: float
    first: int
    redundancy: float

    def each(self, signals: np.ndarray, voxels: Voxels) -> np.ndarray:
        """All of them (candidates, voxels, coordinates)."""
        estimates = [signals, self._filtered(signals, voxels)]
        if self.gammas:
            local_pca = low_rank(signals, voxels.coordinates, self.redundancy)
            pairs = product(self.gammas, (signals, local_pca))
            jobs = [Job(gamma, source, np.zeros_like(signals)) for gamma, source in pairs]
            smooth_adaptively(voxels, self.radius, local_pca[:, self.first :], jobs)
            estimates += [local_pca, *(job.sums for job in jobs)]
        return np.array(estimates)

    def blended(
        self, signals: np.ndarray, voxels: Voxels, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Their sum with `shares` (candidates, coordinates), which takes one smoothing for each γ.

        Also how much noise each voxel keeps, relative to the mean, as its neighbours are alike.
        """
        blend, kept = self._filtered(signals, voxels), np.ones(len(signals), np.float32)
        blend *= shares[1]
        blend += shares[0] * signals
        if not shares[LINEAR:].any():
            return blend, kept
        local_pca = low_rank(signals, voxels.coordinates, self.redundancy)
        blend += shares[2] * local_pca
        pairs = shares[KINDS["alike"]].reshape(len(self.gammas), 2, -1)
        for gamma, (of_data, of_local_pca) in zip(self.gammas, pairs, strict=True):
            if of_data.any() or of_local_pca.any():
                # A fit's memory peaks here, so no table is kept both plain and padded.
                job = Job(gamma, padded(of_data * signals + of_local_pca * local_pca), blend)
                (squares,) = smooth_adaptively(
                    voxels, self.radius, local_pca[:, self.first :], [job]
                )
                kept += (of_data + of_local_pca)[self.first] * (squares / squares.mean() - 1)
                del job
        return blend, kept

    def _filtered(self, signals: np.ndarray, voxels: Voxels) -> np.ndarray:
        return self.learned.apply(signals, voxels.coordinates) if self.learned else signals.copy()
