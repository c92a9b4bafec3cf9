"""The paper's choice of γ from nearest-neighbour distances, and its rescaling at each step."""

import numpy as np

# Identical neighbours, as in noise-free data, are taken to be this far apart.
LEAST_DISTANCE = 1e-6


def class_gammas(nearest: np.ndarray, peak_counts: np.ndarray) -> np.ndarray:
    """Each voxel's γ: one over the median MNN-Dist of its class, single- or multi-fibre.

    A class in which no voxel has a neighbour gets zero, which then smooths nothing anyway.
    """
    gammas = np.zeros(len(nearest), np.float32)
    for members in (peak_counts == 1, peak_counts >= 2):
        known = nearest[members & ~np.isnan(nearest)]
        if len(known):
            gammas[members] = 1 / np.median(known)
    return gammas


def rescaling(nearest: np.ndarray, alpha: float) -> np.ndarray:
    """The factor on γ: below one for the least smoothed share `alpha`, above for the most."""
    known = ~np.isnan(nearest)
    if not known.any():
        return np.ones_like(nearest)
    low, high = np.quantile(nearest[known], [alpha, 1 - alpha])
    return np.where(known, np.clip(nearest, low, high) / nearest, 1).astype(np.float32)
