"""Moments of magnitude data, whose noise is Rician. Signals are in units of σ."""

from functools import cache

import numpy as np

FLOOR = float(np.sqrt(np.pi / 2))
"""The mean magnitude of pure noise."""

_STEP = 1 / 128
# Beyond this the bias is under 0.016 σ, and is taken as constant.
_END = 32


def bias(signal: np.ndarray) -> np.ndarray:
    """How far the mean magnitude lies above the true `signal`, which is taken as at least zero."""
    signals, means = _table()
    index = np.clip(signal * (1 / _STEP) + 0.5, 0, len(signals) - 1).astype(np.int32)
    return (means - signals).astype(np.float32)[index]


def signal_of(mean: np.ndarray) -> np.ndarray:
    """The true signal that has this mean magnitude; zero at and below the floor."""
    signals, means = _table()
    return np.maximum(mean - np.interp(mean, means, means - signals), 0)


def variance_at(mean: np.ndarray) -> np.ndarray:
    """The variance of magnitudes that have this mean: 0.43 at the floor, rising to 1."""
    signals, means = _table()
    return np.interp(mean, means, 2 + signals**2 - means**2)


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import i0e, i1e

    signals = np.arange(0, _END, _STEP)
    x = signals**2 / 4
    return signals, FLOOR * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))
