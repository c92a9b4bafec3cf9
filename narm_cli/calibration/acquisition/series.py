"""The part of a measured series over the volumes that is real, by empirical Bayes.

A series of poses or gains is a sum of jumps, lone departures, a random walk, terms that are linear
in the gradient, and independent scatter. Its measurement adds noise, and what the fibres' contrast
passes for. Each of those has a variance, which is fitted by maximum likelihood and is zero unless
the series shows it clearly. So what a scan does not show stays at exactly zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit

# In standard errors. Chance alone is this far out once in a thousand times.
CLEAR = 3.3
# Where a few large bundles fill the mask, the jackknife finds only a part of the error. So the
# variances are chosen as if the errors were this much larger.
CAUTION = 2.0
_ROUNDS = 40
# Only so many of the largest jumps are tried, which bounds the time.
_MOST_JUMPS = 64


@dataclass(frozen=True, eq=False)
class Measured:
    """How a series was measured: along orthonormal `vectors` (frames, n) that ignore its mean,
    with these `variances` (n, parameters). Fibres add an unknown multiple of `contrast`."""

    vectors: np.ndarray
    variances: np.ndarray
    contrast: np.ndarray


def shrink(
    series: np.ndarray,
    measured: Measured,
    columns: slice,
    gradients: np.ndarray | None = None,
    jumps: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of `series[:, columns]` up to a constant, and its part that is linear in
    any `gradients` (frames, 3). With `jumps` it may follow time, and its columns jump together."""
    gradients = series[:, :0] if gradients is None else gradients
    values, noise = series[:, columns].T @ measured.vectors, measured.variances[:, columns].T
    events, walk = _in_time(series[:, columns]) if jumps else (gradients[:, :0],) * 2
    if jumps and gradients.size:
        # A correction by another tool can leave all b=0 volumes apart from the rest.
        events = np.c_[events, gradients.any(axis=1)]
    shapes = np.hstack([events, walk, gradients])
    kinds = np.split(np.arange(shapes.shape[1]), np.cumsum([events.shape[1], walk.shape[1]]))
    terms = measured.vectors.T @ shapes
    diagonals = np.array([np.ones(len(terms)), measured.contrast[:, 0]])
    start = np.var(series[:, columns], axis=0)[:, None] + 1e-12
    sizes, spreads = start * np.ones(shapes.shape[1]), start * np.ones(2)
    # Where the volumes cannot tell two causes apart, the one that starts larger wins: a jump.
    sizes[:, kinds[0]] = start.mean() * np.where(events.sum(axis=0) > 1, 30, 1)

    for remaining in range(_ROUNDS, -1, -1):
        # By Woodbury's identity: the covariance's inverse on the values, the terms and itself.
        weights = 1 / (noise * (CAUTION**2 if remaining else 1) + spreads @ diagonals)
        weighted = weights[:, :, None] * terms
        gram = terms.T @ weighted
        through = np.linalg.solve(np.eye(len(terms.T)) + gram * sizes[:, None], weighted.mT)
        on_terms, reach = (through @ values[..., None])[..., 0], np.sum(through * terms.T, axis=2)
        pulls = weights * (values - (sizes * on_terms) @ terms.T)
        if not (remaining and (sizes.any() or spreads[:, 0].any())):
            break
        own_reach = weights - np.sum(weighted * sizes[:, None] * through.mT, axis=2)
        for kind, axis in zip(kinds, (0, 1, 1), strict=True):
            sizes[:, kind] *= _factor(sizes[:, kind], on_terms[:, kind], reach[:, kind], axis)
        for spread, shape in zip(spreads.T[..., None], diagonals, strict=True):
            spread *= _factor(spread, pulls * np.sqrt(shape), own_reach * shape, 1)
    amounts, scatter = (sizes * on_terms).T, measured.vectors @ (spreads[:, :1] * pulls).T
    return shapes @ amounts + scatter, gradients @ amounts[kinds[2]]


def _factor(variances: np.ndarray, pulls: np.ndarray, reach: np.ndarray, axis: int) -> np.ndarray:
    """MacKay's step for variances that are shared along an `axis`, with a threshold.

    It settles where a variance is the measured mean square less what chance could give.
    """
    reach = np.maximum(reach, 1e-12)
    total = reach.sum(axis=axis, keepdims=True) + 1e-30
    squares = np.sum(reach**2, axis=axis, keepdims=True) + 1e-60
    by_chance = (1 + (CLEAR - 1) * np.sqrt(squares) / total) ** 2
    share = np.minimum(variances * squares / total, 1)
    found = np.sum(pulls**2, axis=axis, keepdims=True) / total
    factors = found / (share + by_chance * (1 - share))
    return np.where((share < 1e-4) & (factors < 1), 0, factors)


def _in_time(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns for the largest jumps and lone departures, and for a random walk."""
    order, steps = np.arange(len(series)), np.diff(series, axis=0, prepend=series[:1])
    starts, lone = (
        np.argsort(-np.linalg.norm(changes, axis=1), kind="stable")[:count]
        for changes, count in ((steps[2:-1], _MOST_JUMPS), (steps - np.roll(steps, -1, 0), 32))
    )
    events = np.c_[order[:, None] >= starts + 2, order[:, None] == lone]
    waves = np.arange(1, min(len(series), _MOST_JUMPS // 2))
    walk = np.cos(np.pi * np.outer(order + 0.5, waves) / len(series)) / waves
    return events.astype(float), walk


def outlier_probability(errors: np.ndarray) -> np.ndarray:
    """That of a value so many standard `errors` too high, if outliers may lie anywhere above."""
    probability = expit((np.maximum(errors, 0) ** 2 - CLEAR**2) / 2)
    return np.where(probability > 0.05, probability, 0)


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    # As a column, since SciPy 1.15's path for one axis writes beyond a short array.
    return median_filter(values[:, None], (width, 1), mode="mirror")[:, 0]


def robust_spread(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation of Gaussian `values` about zero, whatever a few of them are."""
    return 1.4826 * np.median(np.abs(values), axis=axis)
