"""How much of white matter, grey matter and CSF a signal holds, given the signal of each."""

from itertools import combinations

import numpy as np


def fit_fractions(
    signals: np.ndarray, fibres: np.ndarray, tissues: np.ndarray, penalties: np.ndarray | float = 0
) -> np.ndarray:
    """The non-negative least-squares fractions (voxels, 3).

    `fibres` is white matter's signal, in every voxel or in each, and `tissues` (coordinates, 2)
    has the others'. `penalties` are on white matter's amount.
    """
    signals, fibres = signals.astype(np.float64), np.broadcast_to(fibres, signals.shape)
    own = np.einsum("vk,vk->v", fibres, fibres, dtype=np.float64) + 1e-30
    slope, mixed = np.einsum("vk,vk->v", fibres, signals) - penalties, fibres @ tissues
    slopes, gram = signals @ tissues, tissues.T @ tissues
    best, most = np.zeros((len(signals), 3)), np.zeros(len(signals))
    # The optimum is the best of those fits, on each subset of the three, that is not negative.
    for used in ([*subset] for size in range(3) for subset in combinations(range(2), size)):
        inverse = np.linalg.pinv(gram[np.ix_(used, used)])
        alone, shift = slopes[:, used] @ inverse, mixed[:, used] @ inverse
        rest = np.maximum(own - np.sum(shift * mixed[:, used], axis=1), 1e-9 * own)
        free = (slope - np.sum(alone * mixed[:, used], axis=1)) / rest
        fractions = np.zeros_like(best)
        fractions[:, 0] = np.maximum(free, 0)
        fractions[:, 1:][:, used] = alone - fractions[:, :1] * shift
        explained = fractions[:, 0] * slope + np.sum(fractions[:, 1:] * slopes, axis=1)
        better = (fractions >= 0).all(axis=1) & (explained > most)
        best[better], most[better] = fractions[better], explained[better]
    return best.astype(np.float32)
