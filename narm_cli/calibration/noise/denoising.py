"""Whether a scan was denoised, and how much noise that has left where the signal is.

A denoiser rebuilds each volume from the scan's main components. That clears the spare coordinates,
where noise is usually measured, but the components keep all of theirs. It also leaves a trace: what
remains in the spare coordinates is, locally, a linear function of the main ones.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.calibration.noise.correlation import Coordinates
from narm_cli.model import blocks
from narm_cli.model.correlation import Correlation
from narm_cli.model.lattice import RowFinder

_BLOCK_VOXELS = 64
_MOST_BLOCKS = 500
_FEWEST_BLOCKS = 4
# The trace is 0.9 to 1.4 in scans that were not denoised, and 1.8 to 5 in most that were.
_TRACE = (1.4, 1.9)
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
    as multiples of that in the spare coordinates."""

    evidence: float = 0.0
    degree2: float = 1.0
    degree4: float = 1.0

    def where_signal_is(self, spare: Correlation) -> Correlation:
        """The correlation of the noise that was kept, from that of the `spare` coordinates."""
        shared = self.evidence * _SHARED_BY_PATCHES
        lags = spare.lags - np.clip(spare.lags, 0, shared)
        return Correlation(lags / (1 - shared))


def denoising_in(found: Coordinates, redundancy: float) -> Denoising:
    cubes = _symmetric_cubes(found.places, round(_BLOCK_VOXELS * redundancy))
    if len(cubes) < _FEWEST_BLOCKS:
        return Denoising()
    finder = RowFinder(found.places, 1)

    def measure(rows: np.ndarray) -> list[float]:
        # Departures from the neighbours' mean hold all of the noise, and little of the anatomy.
        faces = finder.faces(rows)
        around = np.where(faces >= 0, faces, rows[:, None])
        degree2, degree4, spare = (
            values[rows] - values[around].mean(axis=1, dtype=np.float64)
            for values in (found.degree2, found.degree4, found.spare)
        )
        span, noise = np.linalg.qr(_unit_rows(degree2))[0], _unit_rows(spare)
        # Turned about the block's centre, the noise is as smooth as before but fits only by chance.
        fitted, by_chance = (np.sum((span.T @ values) ** 2) for values in (noise, noise[::-1]))
        floor = np.mean(spare**2) + 1e-20
        return [fitted, by_chance, np.mean(degree2**2) / floor, np.mean(degree4**2) / floor]

    fitted, by_chance, *excesses = np.transpose([measure(rows) for rows in cubes])
    logs = np.log((fitted + 1e-20) / (by_chance + 1e-20))
    trace = np.exp(np.median(logs) - logs.std() / np.sqrt(len(logs)))
    evidence = float(np.interp(trace, _TRACE, (0, 1)))
    # Anatomy adds to the departures, so the calmer blocks give a bound too.
    calm = np.quantile(excesses, 0.25, axis=1) * _NOISE_SHARES + 1e-20
    degree2, degree4 = np.maximum(1 / (1 / calm + 1 / _MOST_EXCESS), 1) ** evidence
    return Denoising(evidence, float(degree2), float(min(degree4, degree2)))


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


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-20)
