"""Local maxima of functions given by even spherical harmonics.

Maxima are found on a grid and refined by Newton steps. For the steps, a function of degree L is
rewritten as a homogeneous polynomial of degree L, whose derivatives are cheap and have no poles.
"""

from functools import cache

import numpy as np

from narm_cli.runtime.jit import kernel
from narm_cli.runtime.parallel import for_chunks
from narm_cli.sphere import grids, harmonics

DEFAULT_THRESHOLD = 0.25

# A function counts as flat when the norm of its anisotropic part is below this share of f_00.
_FLAT = 1e-3
# Maxima closer than 5° are one peak.
_SAME_PEAK = float(np.cos(np.radians(5.0)))
# A grid point lies at most 3° from its peak, so it shows well over this share of the height.
_GRID_SHARE = 0.8
_LONGEST_STEP = 0.08
_MOST_STEPS = 40
_MOST_PEAKS = 64


def find_peaks(
    coefficients: np.ndarray, num: int = 3, threshold: float = DEFAULT_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of each row of `coefficients` that reach `threshold` times its largest.

    Returns the `num` largest as vectors (rows, num, 3) whose length is the amplitude, NaN where
    absent, and how many peaks each row has, which may exceed `num`. Flat rows, and rows that
    are not finite, have none.
    """
    vectors = np.empty((len(coefficients), num, 3), np.float32)
    counts = np.empty(len(coefficients), np.uint8)

    def work(chunk: slice) -> None:
        # A few sharp rows must not make all the others be searched at their degree.
        last = coefficients.shape[1] - np.argmax(coefficients[chunk, ::-1] != 0, axis=1)
        order = chunk.start + np.argsort(last, kind="stable")
        for rows in np.array_split(order, len(order) // 256 + 1):
            vectors[rows], counts[rows] = peaks_of_block(coefficients[rows], num, threshold)

    for_chunks(len(coefficients), 4096, work, "finding peaks")
    return vectors, counts


def peaks_of_block(
    coefficients: np.ndarray, num: int, threshold: float = DEFAULT_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """`find_peaks` for a few hundred rows, on the calling thread."""
    vectors = np.full((len(coefficients), num, 3), np.nan, np.float32)
    counts = np.zeros(len(coefficients), np.uint8)
    # Broad lobes leave the higher degrees zero, and a lower degree is searched faster.
    lmax = harmonics.degree_in_use(coefficients)
    if not lmax:
        return vectors, counts
    coefficients = coefficients[:, : harmonics.coefficient_count(lmax)]
    axes, neighbours, to_grid, to_polynomial = _search_tables(lmax)
    block = np.where(np.isfinite(coefficients).all(axis=1)[:, None], coefficients, np.float64(0))
    block[np.linalg.norm(block[:, 1:], axis=1) <= _FLAT * np.abs(block[:, 0])] = 0
    setup = (axes, neighbours, lmax, float(threshold))
    _search(block.astype(np.float32) @ to_grid, block @ to_polynomial, setup, vectors, counts)
    return vectors, counts


@cache
def _search_tables(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    axes = grids.icosphere(4).copy()
    neighbours = np.argsort(-np.abs(axes @ axes.T), axis=1)[:, 1:7].astype(np.int32)
    on_grid = harmonics.basis(axes, lmax)
    powers = [(i, j, lmax - i - j) for i in range(lmax + 1) for j in range(lmax + 1 - i)]
    monomials = np.prod(axes[:, None, :] ** np.array(powers), axis=2)
    scale = np.linalg.norm(monomials, axis=0)
    to_polynomial = np.linalg.lstsq(monomials / scale, on_grid)[0].T / scale
    return axes, neighbours, np.ascontiguousarray(on_grid.T, np.float32), to_polynomial


@kernel
def _search(
    values: np.ndarray,
    polynomials: np.ndarray,
    setup: tuple[np.ndarray, np.ndarray, int, float],
    vectors: np.ndarray,
    counts: np.ndarray,
) -> None:
    axes, neighbours, lmax, threshold = setup
    found = np.empty((_MOST_PEAKS + 1, 4))
    powers = np.empty((3, 3, lmax + 1))
    for row in range(len(values)):
        value = values[row]
        highest = 0.0
        for point in range(len(axes)):
            highest = max(highest, value[point])
        floor = _GRID_SHARE * threshold * highest
        count = 0
        for point in range(len(axes)):
            if value[point] <= floor:
                continue
            is_maximum = True
            for k in range(neighbours.shape[1]):
                is_maximum &= value[neighbours[point, k]] <= value[point]
            if is_maximum:
                start = (axes[point, 0], axes[point, 1], axes[point, 2])
                count = _insert(found, count, _climb(polynomials[row], start, powers))
        while count > 0 and found[count - 1, 3] < threshold * found[0, 3]:
            count -= 1
        counts[row] = count
        for peak in range(min(count, vectors.shape[1])):
            for k in range(3):
                vectors[row, peak, k] = found[peak, k] * found[peak, 3]


@kernel
def _insert(found: np.ndarray, count: int, peak: tuple[float, float, float, float]) -> int:
    """Add (x, y, z, height) to the list sorted by falling height, unless it is there already."""
    for old in range(count):
        cosine = found[old, 0] * peak[0] + found[old, 1] * peak[1] + found[old, 2] * peak[2]
        if abs(cosine) > _SAME_PEAK:
            return count
    place = count
    while place > 0 and found[place - 1, 3] < peak[3]:
        for k in range(4):
            found[place, k] = found[place - 1, k]
        place -= 1
    for k in range(4):
        found[place, k] = peak[k]
    return min(count + 1, _MOST_PEAKS)


@kernel
def _climb(
    polynomial: np.ndarray, start: tuple[float, float, float], powers: np.ndarray
) -> tuple[float, float, float, float]:
    """Newton's method on the sphere, from `start` to the nearest maximum and its height."""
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
