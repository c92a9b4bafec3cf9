"""Symmetric spherical needlets with dilation 2."""

import numpy as np

from narm_cli.sphere import grids, harmonics

FINEST_LEVEL = 3

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def window(x: np.ndarray) -> np.ndarray:
    """The needlet window b(x): smooth, zero outside (½, 2), with Σ_j b(x/2^j)² = 1 for x ≥ 1."""
    return np.sqrt(np.maximum(_plateau(x / 2) - _plateau(x), 0))


def level_spectrum(level: int, lmax: int) -> np.ndarray:
    """The factor √w·b(l/2^j) that turns Y_lm at a centre of level j into its needlet."""
    return np.sqrt(4 * np.pi / (12 * 4**level)) * window(harmonics.orders(lmax) / 2**level)


def frame(lmax: int) -> np.ndarray:
    """The matrix C (coefficients, 511) from needlet to SH coefficients, cut at order `lmax`.

    Column 0 is the constant. Levels 0 to 3 follow, each on the HEALPix axes of nside 2^j.
    """
    levels = [
        harmonics.basis(grids.healpix(2**level), lmax) * level_spectrum(level, lmax)
        for level in range(FINEST_LEVEL + 1)
    ]
    return np.concatenate([np.eye(1, harmonics.coefficient_count(lmax)), *levels]).T


def _plateau(x: np.ndarray) -> np.ndarray:
    """1 up to ½, 0 from 1, and in between the scaled integral of a smooth bump."""
    return _bump_integral(np.clip(3 - 4 * x, -1, 1)) / _bump_integral(np.ones(1))


def _bump_integral(upper: np.ndarray) -> np.ndarray:
    half = (upper + 1) / 2
    t = half[:, None] * (_NODES + 1) - 1
    return half * np.sum(np.exp(-1 / np.maximum(1 - t**2, 1e-12)) * _WEIGHTS, axis=1)
