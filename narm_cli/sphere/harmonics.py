"""Real, orthonormal, even spherical harmonics in MRtrix3's layout: index l(l+1)/2 + m."""

import numpy as np


def coefficient_count(lmax: int) -> int:
    """How many even harmonics there are up to order `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(count: int) -> int | None:
    """The even SH order that has `count` coefficients, or None if there is none."""
    lmax = round((np.sqrt(8 * count + 1) - 3) / 2)
    return lmax if lmax >= 0 and lmax % 2 == 0 and coefficient_count(lmax) == count else None


def lmax_in_use(coefficients: np.ndarray) -> int:
    """The highest SH order at which any row of `coefficients` is not zero."""
    used = orders(lmax_of(coefficients.shape[1]) or 0)
    return int(used[coefficients[:, : len(used)].any(axis=0)].max(initial=0))


def orders(lmax: int) -> np.ndarray:
    """The order l of each coefficient."""
    even = np.arange(0, lmax + 1, 2)
    return np.repeat(even, 2 * even + 1)


def blur(widths: np.ndarray | float, lmax: int) -> np.ndarray:
    """The factors exp(−w·l(l+1)) that widen a lobe by each of `widths`, on a new last axis."""
    order = orders(lmax)
    return np.exp(-np.multiply.outer(widths, order * (order + 1)))


def phases(lmax: int) -> np.ndarray:
    """The phase m of each coefficient."""
    order = orders(lmax)
    return np.arange(len(order)) - order * (order + 1) // 2


def basis(directions: np.ndarray, lmax: int) -> np.ndarray:
    """The harmonics at unit `directions` (n, 3), as an (n, coefficients) matrix."""
    from scipy.special import sph_legendre_p

    x, y, z = np.asarray(directions, dtype=np.float64).T
    polar = np.arctan2(np.hypot(x, y), z)[:, None]
    phase = phases(lmax)
    angle = np.abs(phase) * np.arctan2(y, x)[:, None]
    legendre = sph_legendre_p(orders(lmax), np.abs(phase), polar)[0]
    around = np.where(phase < 0, np.sin(angle), np.cos(angle))
    return legendre * around * np.where(phase == 0, 1.0, np.sqrt(2.0))


def zonal_basis(cosines: np.ndarray, lmax: int) -> np.ndarray:
    """Y_l0 for l = 0, 2, … `lmax` at the given cosines of the polar angle, on a new last axis."""
    even = np.arange(0, lmax + 1, 2)
    legendre = np.polynomial.legendre.legvander(cosines, lmax)[..., ::2]
    return legendre * np.sqrt((2 * even + 1) / (4 * np.pi))


def with_lmax(coefficients: np.ndarray, lmax: int) -> np.ndarray:
    """Coefficients (..., any) cut or zero-padded to order `lmax`."""
    count = coefficient_count(lmax)
    padding = [(0, 0)] * (coefficients.ndim - 1) + [(0, max(count - coefficients.shape[-1], 0))]
    return np.pad(coefficients[..., :count], padding)
