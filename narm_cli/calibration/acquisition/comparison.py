"""Gauss–Newton steps with their errors: of like frames towards their mean, and between two means.

Fibres change the contrast from frame to frame, which can pass for movement. That contrast
is mostly of SH order 2, some is of order 4, and hardly any is beyond. So each of those bands is
solved for apart, and a point counts the less the more the band varies around it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from narm_cli.calibration.acquisition.levels import Level
from narm_cli.calibration.acquisition.poses import POSE
from narm_cli.calibration.prediction import TOLERATED_ERROR, SignalPrior

UNKNOWN = 1e6
# Fibres' contrast is alike over about so many points, so it does not average out as noise does.
_COHERENT = 30


@dataclass(frozen=True, eq=False)
class Group:
    """`frames` of like contrast, and the `levels` (frames,) that their b-values lead one to expect.

    The orthonormal `vectors` (frames, frames − 1) fall into `bands`: smooth functions of b, then
    SH order 2, order 4 and the rest. Along them, fibres have this `contrast`.
    """

    frames: np.ndarray
    levels: np.ndarray
    vectors: np.ndarray
    contrast: np.ndarray
    bands: list[slice]

    @classmethod
    def of(cls, frames: np.ndarray, prior: SignalPrior) -> "Group":
        b_values, levels = prior.table.b_values, prior.levels()
        # A power of b counts if it could change the signal by a tolerated error.
        powers = np.vander(3 * prior.diffusivity * (b_values - b_values.mean()), 4, increasing=True)
        left, singular, _ = np.linalg.svd(powers - powers.mean(axis=0), full_matrices=False)
        smooth = left[:, singular > TOLERATED_ERROR * np.sqrt(len(frames))]
        rest = np.linalg.qr(np.c_[powers[:, 0], smooth], "complete")[0][:, 1 + smooth.shape[1] :]
        contrast, turn = np.linalg.eigh(
            rest.T @ (prior.anisotropic() / levels / levels[:, None]) @ rest
        )
        ends = np.minimum(smooth.shape[1] + np.array([0, 5, 14, len(frames)]), len(frames) - 1)
        bands = [slice(*pair) for pair in pairwise([0, *ends])]
        contrast = np.r_[np.zeros(smooth.shape[1]), np.maximum(contrast[::-1], 0)]
        return cls(
            frames, levels / levels.mean(), np.c_[smooth, rest @ turn[:, ::-1]], contrast, bands
        )


def group_step(
    level: Level,
    group: Group,
    departures: np.ndarray,
    mean: np.ndarray,
    fields: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The changes (frames, 12) along the `fields` that explain the `departures` (frames, points)
    from the frames' `mean`, and their variances along the vectors. Only points that `counts` do.

    Each frame may also have a gain that is linear in space, as in a head that moves among coils.
    """
    places = level.points - level.points.mean(axis=0)
    shading = np.c_[np.ones(len(mean)), places / (np.abs(places).max() + 1)].T * mean
    terms = np.r_[np.einsum("kap,ap->kp", fields, level.slopes(mean)), shading].astype(np.float32)
    changes, variances = np.zeros((2, group.vectors.shape[1], len(terms)))
    values = group.vectors.T.astype(np.float32) @ departures
    bands = [band for band in group.bands if band.stop > band.start]
    energies = np.array([np.mean(values[band] ** 2, axis=0) for band in bands])
    energies = (energies + energies[:, level.faces].sum(axis=1)) / 7
    shares = np.array([group.contrast[band].mean() for band in bands], np.float32)
    fibres = _COHERENT * np.maximum(energies[np.argmax(shares)] - energies[-1], 0)
    least = 1e-6 * np.mean(mean**2) + 1e-20
    for band, energy, share in zip(bands, energies, shares / (shares.max() + 1e-30), strict=True):
        weights = counts / (energy + share * fibres + 0.1 * np.median(energy) + least)
        changes[band], variances[band] = _regress(level, terms, values[band], weights)
    # Fluid's rim fades with b, which looks like a strain or a shift.
    changes[group.bands[0], POSE], variances[group.bands[0], POSE] = 0, UNKNOWN
    changes = group.vectors @ changes
    return changes[:, POSE] / np.maximum(1 + changes[:, POSE.stop, None], 1), variances[:, POSE]


def edges_of(level: Level, image: np.ndarray) -> np.ndarray:
    """The direction of each point's edge as a tensor (6, points), near zero where there is none.

    Edges run the same way at every b-value, whichever side is bright.
    """
    logs = np.log(np.maximum(image, np.abs(image).mean() / 20 + 1e-20))
    # Blur moves an edge towards its darker side, so the image is sharpened.
    slopes = level.slopes(4 * logs - 3 * logs[level.faces].mean(axis=0))
    squares = np.sum(slopes**2, axis=0)
    across = np.float32(2**0.5) * slopes * np.roll(slopes, 1, axis=0)
    return np.r_[slopes**2 - squares / 3, across] / (squares + np.median(squares) + 1e-20)


def edge_step(
    level: Level, moving: np.ndarray, fixed: np.ndarray, fields: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change along the `fields` that takes the `fixed` edges to the `moving` ones, and its
    variances. Only the slopes that the two images share can show it."""
    ours, theirs = level.slopes(moving), level.slopes(fixed)
    both = (ours + theirs) / 2
    shared = np.sum(ours * theirs * counts) / (np.sum(both**2 * counts) + 1e-20)
    terms = np.einsum("cap,kap->kpc", both, fields).reshape(len(fields), -1)
    values = (moving - fixed).T.reshape(1, -1)
    weights = np.repeat(counts, len(moving))
    weights /= np.average(values[0] ** 2, weights=weights + 1e-20) + 1e-10
    step, variances = _regress(level, terms, values, weights)
    # Central differences find about two thirds of the slope of something as sharp as an edge.
    scale = 2 / 3 / max(shared, 0.01)
    return scale * step[0], scale**2 * variances


def _regress(
    level: Level, terms: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (rows, terms) of each row of `values`, and their variances by a jackknife
    over the blocks. That includes contrast which passes for a term in some parts of the mask."""
    count = len(level.blocks)
    weighted, plain, values = (
        own.reshape(len(own), count, -1).swapaxes(0, 1) for own in (terms * weights, terms, values)
    )
    normals, pulls = (np.float64(weighted @ own.mT) for own in (plain, values))
    normal, pull = normals.sum(axis=0), pulls.sum(axis=0)
    normal += np.diag(1e-4 * np.diag(normal) + 1e-2)
    found = np.linalg.solve(normal, pull)
    without = np.linalg.solve(normal - normals, pull - pulls)
    jackknife = np.mean(np.sum((without - found) ** 2, axis=0), axis=1)
    return found.T, jackknife + np.diag(np.linalg.inv(normal))
