"""Priors over a few classes that are fitted to the scan, as in empirical Bayes."""

import numpy as np

_MOST_SAMPLES = 10_000


def sample_of(count: int, most: int = _MOST_SAMPLES) -> slice:
    """Evenly spaced rows, which are enough for anything that is fitted to the whole scan."""
    return np.s_[:: count // most + 1]


def posterior(logs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The probabilities (voxels, classes), from log likelihoods of that shape and a prior."""
    products = np.exp(logs - logs.max(axis=1, keepdims=True)) * shares.astype(logs.dtype)
    return products / products.sum(axis=1, keepdims=True)


def fitted_shares(logs: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The likeliest prior for weighted rows of log likelihoods, by EM. No share is zero."""
    shares = np.ones(logs.shape[1])
    likelihoods = posterior(logs.astype(np.float64), shares)
    weights = np.ones(len(logs)) if weights is None else weights
    for _ in range(100):
        shares *= (weights / (likelihoods @ shares)) @ likelihoods / weights.sum()
        shares += 1 / (len(logs) * len(shares))
    return shares / shares.sum()
