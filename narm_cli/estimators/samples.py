"""Samples of each voxel's fibres, drawn from their confidence."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.confidence import Confidence, versines
from narm_cli.sphere.tangents import tangents

_GOLDEN_TURN = (3 - 5**0.5) / 2
# A fibre that is not there may point anywhere.
_ANYWHERE = 100


@dataclass(frozen=True, eq=False)
class FibreSamples:
    """`count` samples of one fibre in every voxel, each made when it is asked for.

    They lie on a spiral about the `axes` (voxels, 3), one in each `count`-th of the errors'
    distribution, so that a few stand for it well. The inner `real` of them have the fibre's
    `fraction`, and the others have none. Each voxel's spiral begins at its own `first` rank, has
    its own `offset` within the ranks, and has its own `turn`.
    """

    count: int
    axes: np.ndarray
    across: np.ndarray
    spreads: np.ndarray
    fraction: np.ndarray
    real: np.ndarray
    first: np.ndarray
    offset: np.ndarray
    turn: np.ndarray

    def directions(self, sample: int) -> np.ndarray:
        """Unit vectors (voxels, 3)."""
        ranks = self._ranks(sample)
        fall = versines(self.spreads, (ranks + self.offset) / self.count)
        sine, azimuth = np.sqrt(fall * (2 - fall)), 2 * np.pi * (self.turn + _GOLDEN_TURN * ranks)
        weights = (1 - fall, sine * np.cos(azimuth), sine * np.sin(azimuth))
        parts = zip(weights, (self.axes, *self.across), strict=True)
        return np.sum([weight[:, None] * axes for weight, axes in parts], axis=0)

    def fractions(self, sample: int) -> np.ndarray:
        return self.fraction * (self._ranks(sample) < self.real)

    def _ranks(self, sample: int) -> np.ndarray:
        return (self.first + sample) % self.count


def sample_fibres(confidence: Confidence, count: int, seed: int) -> Iterator[FibreSamples]:
    """The samples of each fibre in turn, in each voxel's order of falling mean fraction."""
    rng, shape = np.random.default_rng(seed), confidence.spreads.shape
    first = rng.integers(count, size=shape).astype(np.float32)
    offset, turn = rng.random((2, *shape), np.float32)
    fractions = np.nan_to_num(confidence.fractions)
    real = np.ceil(np.nan_to_num(confidence.probability) * count - offset)
    spreads = np.nan_to_num(confidence.spreads, nan=_ANYWHERE)
    for peaks in np.argsort(-fractions * real, axis=1, kind="stable").T:
        own = np.arange(len(peaks)), peaks
        axes = np.nan_to_num(confidence.peaks.vectors[own], nan=1)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        tables = (table[own] for table in (spreads, fractions, real, first, offset, turn))
        yield FibreSamples(count, axes, tangents(axes), *tables)
