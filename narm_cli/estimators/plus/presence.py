"""Whether a voxel holds any fibre, by what the scan as a whole shows of noise and of fibres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from narm_cli.estimators.plus.mixtures import fitted_shares, posterior, sample_of
from narm_cli.model.lattice import RowFinder
from narm_cli.model.voxels import Voxels

# The pooled degree 2 has one of these multiples of the noise variance. The first means no fibre,
# and is over one since some signal leaks from next door.
_VARIANCES = 1.2 * 4.0 ** np.arange(9)
# As the probability of a fibre rises over this range, the FOD grows from nothing to its full size.
_FADE = (0.15, 0.9)


@dataclass(frozen=True, eq=False)
class Presence:
    """Each voxel's `probability` that its signal's degree 2 is more than noise."""

    probability: np.ndarray

    @cached_property
    def shares(self) -> np.ndarray:
        """How much of its FOD each voxel keeps."""
        return np.interp(self.probability, _FADE, (0, 1)).astype(np.float32)

    def with_neighbours(self, voxels: Voxels) -> np.ndarray:
        """Its geometric mean with the face neighbours' mean, since fibres do not come alone."""
        faces, own = RowFinder(voxels.coordinates, 1).faces(slice(None)), self.probability
        return np.sqrt(own * np.where(faces >= 0, own[faces], own[:, None]).mean(axis=1))


def presence_in(degree2: np.ndarray, noise_variance: float) -> Presence:
    """For rows of pooled coordinates. The prior is a mixture of Gaussians, fitted to them."""
    halves = np.einsum("vk,vk->v", degree2, degree2) / np.float32(2 * noise_variance)

    def logs(halves: np.ndarray) -> np.ndarray:
        return -halves[:, None] / _VARIANCES - degree2.shape[1] / 2 * np.log(_VARIANCES)

    shares = fitted_shares(logs(halves[sample_of(len(halves))]))
    grid = np.geomspace(0.01, 1e6, 1000)
    return Presence(np.interp(halves, grid, 1 - posterior(logs(grid), shares)[:, 0]))
