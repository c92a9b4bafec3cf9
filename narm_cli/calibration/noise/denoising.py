"""Whether a scan was denoised, and how much noise that has left where the signal is.

A denoiser rebuilds each volume from the scan's main components. That clears the spare coordinates,
where noise is usually measured, but the components keep all of theirs. It leaves two signs. What
remains in the spare coordinates is, locally, a linear function of the main ones: the *trace*. And
the local eigenvalues keep falling where noise would have levelled them off: the *slope*.

Neither is enough. Motion between volumes leaves a trace too, and a coherent bundle a slope.
"""

from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.noise.correlation import Coordinates
from narm_cli.model import blocks
from narm_cli.model.correlation import Correlation
from narm_cli.model.lattice import RowFinder

_BLOCK_VOXELS = 64
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 200
# The evidence grows over these ranges. Raw scans have a trace of 0.9 to 2 and, where that is high,
# a slope of up to 1.3. Denoised ones have 1.4 to 5, and 1.4 or more: least with many volumes.
_TRACE, _SLOPE = (1.15, 1.5), (1.32, 1.44)
# Keeping r components of N voxels leaves r/N of the variance in the spare coordinates. The usual
# 125 voxels, and four components or more, give this bound.
_MOST_EXCESS = 30.0
# Of a calm block's roughness at degree 2, about half is anatomy. At degree 4 hardly any is, and
# the signal that the denoiser took away is an error of the same size again.
_NOISE_SHARES = (0.5, 2.0)
# Overlapping patches leave this much correlation in the spare coordinates, but none in the others.
_SHARED_BY_PATCHES = 0.25


@dataclass(frozen=True)
class Denoising:
    """`evidence` for it, from 0 to 1, and the noise variance at `degree2` and `degree4`
    as multiples of that in the spare coordinates. `spare` is their usual σ, in raw units."""

    evidence: float = 0.0
    degree2: float = 1.0
    degree4: float = 1.0
    spare: float = 0.0

    def over(self, plateau: float) -> float:
        """σ at degree 2 over the usual σ of the `plateau`, which a denoiser can leave lower still
        than the spare coordinates."""
        return float(np.sqrt(self.degree2) * max(self.spare / plateau, 1) ** self.evidence)

    def where_signal_is(self, spare: Correlation) -> Correlation:
        """The correlation of the noise that was kept, from that of the `spare` coordinates."""
        shared = self.evidence * _SHARED_BY_PATCHES
        lags = spare.lags - np.clip(spare.lags, 0, shared)
        return Correlation(lags / (1 - shared))


def denoising_in(found: Coordinates, correlation: Correlation) -> Denoising:
    cubes = _symmetric_cubes(found.places, round(_BLOCK_VOXELS * correlation.redundancy))
    if len(cubes) < _FEWEST_BLOCKS:
        return Denoising()
    finder, rng, count = RowFinder(found.places, 1), np.random.default_rng(0), found.spread.shape[1]
    box = np.max([np.ptp(found.places[rows], axis=0) for rows in cubes], axis=0) + 3
    fields = correlation.draw(np.argwhere(np.ones(box)), 4 * count, rng).reshape(*box, -1)

    scatter = np.zeros((5, 5))

    def measure(rows: np.ndarray) -> list[float]:
        # Departures from the neighbours' mean hold all of the noise, and little of the anatomy.
        around = finder.faces_or_self(rows)
        degree2, degree4, spare, spread = (
            values[rows] - values[around].mean(axis=1, dtype=np.float64)
            for values in (found.degree2, found.degree4, found.spare, found.spread)
        )
        span, noise = np.linalg.qr(_unit_rows(degree2))[0], _unit_rows(spare)
        # Turned about the block's centre, the noise is as smooth as before but fits only by chance.
        fitted, by_chance = (np.sum((span.T @ values) ** 2) for values in (noise, noise[::-1]))
        places = found.places[np.c_[rows, around]] - found.places[rows].min(axis=0) + 1
        pure = fields[..., rng.permutation(4 * count)[:count]][tuple(places.T)]
        slope = _slope(spread) / _slope(pure[0] - pure[1:].mean(axis=0))
        floor = np.mean(spare**2) + 1e-20
        scatter[:] += degree2.T @ degree2 / (np.sum(degree2**2) + 1e-20)
        return [fitted, by_chance, slope, floor, np.mean(degree2**2), np.mean(degree4**2)]

    fitted, by_chance, slopes, floors, *roughness = np.transpose([measure(rows) for rows in cubes])
    logs = np.log((fitted + 1e-20) / (by_chance + 1e-20))
    trace = np.exp(np.median(logs) - logs.std() / np.sqrt(len(logs)))
    # In a raw scan, the calmer blocks at least show their noise's plateau.
    slope = np.quantile(slopes, 0.25)
    evidence = float(min(np.interp(trace, _TRACE, (0, 1)), np.interp(slope, _SLOPE, (0, 1))))
    # Anatomy adds to the departures, so the calmer blocks give a bound too.
    calm = np.quantile(roughness / floors, 0.25, axis=1) * _NOISE_SHARES + 1e-20
    # Noise that is left in only some of the five coordinates makes larger lobes than its mean does.
    # This is Satterthwaite's scale for a sum of squares of unequal variances.
    calm[0] *= 5 * np.sum(scatter**2) / (np.trace(scatter) ** 2 + 1e-20) + 1e-20
    degree2, degree4 = np.maximum(1 / (1 / calm + 1 / _MOST_EXCESS), 1) ** evidence
    signs = Denoising(evidence, float(degree2), float(min(degree4, degree2)))
    spare = np.sqrt(np.median(floors) / _departure_variance(signs.where_signal_is(correlation)))
    return replace(signs, spare=float(spare * found.unit))


def _departure_variance(correlation: Correlation) -> float:
    """That of unit noise, less the mean of its six face neighbours."""
    axes, stencil = np.eye(3, dtype=int), np.r_[1, np.full(6, -1 / 6)]
    return float(stencil @ correlation.among(np.vstack([0 * axes[0], axes, -axes])) @ stencil)


def _symmetric_cubes(places: np.ndarray, voxels: int) -> list[np.ndarray]:
    """The rows of some well-filled cubes. Reversing a cube's rows turns it about its centre."""
    edge = blocks.cube_edge(np.ptp(places, axis=0) + 1, 1, voxels)
    cubes = blocks.members((places - places.min(axis=0)) // edge)
    least = max(_BLOCK_VOXELS, *map(len, cubes)) / 2
    cubes, symmetric = [rows for rows in cubes if len(rows) >= least], []
    for rows in cubes[:: len(cubes) // _MOST_BLOCKS + 1]:
        numbers = (places[rows] - places[rows].min(axis=0)) @ [edge**2, edge, 1]
        last = np.ptp(places[rows], axis=0) @ [edge**2, edge, 1]
        symmetric.append(rows[np.isin(last - numbers, numbers)])
    return [rows for rows in symmetric if len(rows) >= least]


def _slope(values: np.ndarray) -> float:
    """The factor by which the lower half of the eigenvalues of `values` (voxels, coordinates)
    rises over a third of all of them."""
    unit, count = _unit_rows(values), values.shape[1]
    logs = np.log(np.maximum(np.linalg.eigvalsh(unit.T @ unit), 1e-12))[: max(count // 2, 2)]
    ranks = np.arange(len(logs)) - (len(logs) - 1) / 2
    return float(np.exp(ranks @ logs / (ranks @ ranks + 1e-20) * count / 3))


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-20)
