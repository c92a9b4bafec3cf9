"""From a point on the sphere to the nearest maximum of a function given by even harmonics.

A function of SH order L is rewritten as a homogeneous polynomial of degree L, whose derivatives are
cheap and have no poles.
"""

from functools import cache

import numpy as np

from narm_cli.runtime.jit import kernel
from narm_cli.sphere import grids, harmonics

_LONGEST_STEP = 0.08
_MOST_STEPS = 40


@cache
def to_polynomial(lmax: int) -> np.ndarray:
    """The matrix from rows of SH coefficients to those that `climb` takes."""
    axes = grids.spiral(3 * harmonics.coefficient_count(lmax))
    powers = [(i, j, lmax - i - j) for i in range(lmax + 1) for j in range(lmax + 1 - i)]
    monomials = np.prod(axes[:, None, :] ** np.array(powers), axis=2)
    scale = np.linalg.norm(monomials, axis=0)
    return np.linalg.lstsq(monomials / scale, harmonics.basis(axes, lmax))[0].T / scale


@kernel
def climb(
    polynomial: np.ndarray, start: tuple[float, float, float], powers: np.ndarray
) -> tuple[float, float, float, float]:
    """Newton's method on the sphere, from `start` to the nearest maximum and its height.

    `powers` (3, 3, degree + 1) is scratch space.
    """
    x, y, z = start
    lmax = powers.shape[2] - 1
    height = 0.0
    for _ in range(_MOST_STEPS):
        height, gx, gy, gz, xx, xy, xz, yy, yz, zz = _derivatives(polynomial, (x, y, z), powers)
        ax, ay, az = (-y, x, 0.0) if abs(z) < 0.9 else (0.0, -z, y)
        norm = np.sqrt(ax * ax + ay * ay + az * az)
        ax, ay, az = ax / norm, ay / norm, az / norm
        bx, by, bz = y * az - z * ay, z * ax - x * az, x * ay - y * ax
        hx, hy = xx * ax + xy * ay + xz * az, xy * ax + yy * ay + yz * az
        hz = xz * ax + yz * ay + zz * az
        # The negated Hessian on the sphere. Its trace follows from the Laplacian, and the
        # radial derivative of a homogeneous polynomial is lmax times its value.
        aa = lmax * height - (hx * ax + hy * ay + hz * az)
        ab = -(hx * bx + hy * by + hz * bz)
        bb = lmax * (lmax + 1) * height - (xx + yy + zz) - aa
        # On a ridge or a saddle, shift the curvature so that the step still climbs.
        least = (aa + bb) / 2 - np.sqrt((aa - bb) ** 2 / 4 + ab * ab)
        shift = max(1e-4 * abs(aa + bb) + 1e-9 * abs(height) - least, 0.0)
        aa, bb = aa + shift, bb + shift
        ga, gb = gx * ax + gy * ay + gz * az, gx * bx + gy * by + gz * bz
        determinant = aa * bb - ab * ab
        da, db = (bb * ga - ab * gb) / determinant, (aa * gb - ab * ga) / determinant
        length = np.sqrt(da * da + db * db)
        if not length > 1e-5:
            break
        scale = min(1.0, _LONGEST_STEP / length)
        x += scale * (da * ax + db * bx)
        y += scale * (da * ay + db * by)
        z += scale * (da * az + db * bz)
        norm = np.sqrt(x * x + y * y + z * z)
        x, y, z = x / norm, y / norm, z / norm
    return x, y, z, height


@kernel
def _derivatives(
    polynomial: np.ndarray, point: tuple[float, float, float], powers: np.ndarray
) -> tuple[float, ...]:
    """Value, gradient and upper Hessian; `powers[axis, d, n]` is the d-th derivative of tⁿ."""
    lmax = powers.shape[2] - 1
    for axis in range(3):
        powers[axis, 0, 0], powers[axis, 1, 0], powers[axis, 2, 0] = 1.0, 0.0, 0.0
        for n in range(1, lmax + 1):
            powers[axis, 0, n] = powers[axis, 0, n - 1] * point[axis]
            powers[axis, 1, n] = n * powers[axis, 0, n - 1]
            powers[axis, 2, n] = n * powers[axis, 1, n - 1]
    value = gx = gy = gz = xx = xy = xz = yy = yz = zz = 0.0
    term = 0
    for i in range(lmax + 1):
        s = sy = sz = syy = syz = szz = 0.0
        for j in range(lmax + 1 - i):
            c, k = polynomial[term], lmax - i - j
            y0, y1, y2 = c * powers[1, 0, j], c * powers[1, 1, j], c * powers[1, 2, j]
            z0, z1, z2 = powers[2, 0, k], powers[2, 1, k], powers[2, 2, k]
            s, sy, sz = s + y0 * z0, sy + y1 * z0, sz + y0 * z1
            syy, syz, szz = syy + y2 * z0, syz + y1 * z1, szz + y0 * z2
            term += 1
        x0, x1, x2 = powers[0, 0, i], powers[0, 1, i], powers[0, 2, i]
        value, gx, gy, gz = value + x0 * s, gx + x1 * s, gy + x0 * sy, gz + x0 * sz
        xx, xy, xz = xx + x2 * s, xy + x1 * sy, xz + x1 * sz
        yy, yz, zz = yy + x0 * syy, yz + x0 * syz, zz + x0 * szz
    return value, gx, gy, gz, xx, xy, xz, yy, yz, zz
