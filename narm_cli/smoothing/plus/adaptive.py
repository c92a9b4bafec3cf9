"""One step of NARM: a plane through the neighbours whose local-PCA estimates are like the voxel's
own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from narm_cli.model.lattice import Lattice
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.parallel import for_chunks
from narm_cli.smoothing import neighbours, similarity
from narm_cli.smoothing.neighbours import padded

_MOST_PAIRS_PER_CHUNK = 60_000
# The slopes' ridge is the noise variance over that of a slope: about 0.7 of the signal per voxel.
_RIDGE, _LEAST_RIDGE = 2.0, 0.003


class Job(NamedTuple):
    """Smooth the `signals` with this `gamma`, and add the result to `sums`."""

    gamma: float
    signals: np.ndarray
    sums: np.ndarray


def smooth_adaptively(
    voxels: Voxels, radius: float, shapes: np.ndarray, jobs: Sequence[Job]
) -> np.ndarray:
    """Do the `jobs`, and return each one's sums of squared weights (jobs, voxels).

    Voxels are compared by their `shapes`, which are in units of the noise.
    """
    lattice, distance = Lattice(voxels, radius), similarity.euclidean(np.asarray)
    displacements, features = lattice.displacements(radius), distance.embed(shapes)
    location = neighbours.location_kernel(np.linalg.norm(displacements, axis=1) / radius)
    ridges = _LEAST_RIDGE + _RIDGE / (np.einsum("vk,vk->v", shapes, shapes) + np.float32(1e-6))
    sources = [padded(job.signals) for job in jobs]
    squares = np.empty((len(jobs), len(shapes)), np.float32)

    def work(chunk: slice) -> None:
        table = lattice.nearest(chunk, len(displacements))
        distances = distance.between(features, np.arange(chunk.start, chunk.stop), table)
        present, known = location * (table >= 0), {}
        for job, (gamma, _, sums) in enumerate(jobs):
            if gamma not in known:
                scaled = np.float32(gamma) * np.where(table >= 0, distances, 0)
                weights = present * neighbours.similarity_kernel(scaled)
                weights /= weights.sum(axis=1, keepdims=True)
                around = neighbours.Neighbours(table, weights, displacements)
                known[gamma] = neighbours.plane_weights(around, ridges[chunk])
            smoothed = neighbours.weighted_sums(sources[job], table, known[gamma])
            sums[chunk] += smoothed[:, : sums.shape[1]]
            squares[job, chunk] = np.sum(known[gamma] ** 2, axis=1)

    size = max(_MOST_PAIRS_PER_CHUNK // len(displacements), 16)
    for_chunks(len(shapes), size, work, "smoothing alike neighbours")
    return squares
