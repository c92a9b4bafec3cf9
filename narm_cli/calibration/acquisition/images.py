"""A scan's volumes as images, and cubic splines through them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from nibabel.orientations import io_orientation
from scipy import ndimage

from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import MOST_OVER_B0, Scan
from narm_cli.runtime.jit import kernel


class Images:
    """The volumes as acquired, in a box around the scan's voxels with the axes closest to RAS.

    Attributes:
        places: Where the scan's rows lie in the box, as (rows, 3).
        sides: The voxel's sides in mm.
        last_axis: The box's axis that is stored last.
        known: Where the box holds measurements. Elsewhere an image repeats the nearest one.
        log_gains: Those of the volumes, as far as they are known. Images come without them.
        patches: For a volume with lost measurements, their flat indices and predicted values.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, self._around = scan, scan.around()
        places = np.vstack([scan.voxels.coordinates, self._around.coordinates])
        self.corner = places.min(axis=0)
        self.places = scan.voxels.coordinates - self.corner
        self.sides = np.linalg.norm(scan.voxels.steps, axis=0)
        self.last_axis = int(io_orientation(scan.voxels.affine)[2, 0])
        self.log_gains = np.zeros(len(scan.gradients))
        self.patches: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        sample = np.abs(np.nan_to_num(scan.signal[sample_of(len(scan.signal))], posinf=0, neginf=0))
        self._largest = MOST_OVER_B0 * np.quantile(sample.max(axis=1), 0.98, method="lower")
        # A voxel that is zero throughout was masked, so its edge does not move with the head.
        peaks = np.r_[_largest_of(scan.signal), _largest_of(self._around.signal)]
        measured = np.flatnonzero((peaks > 0) & (peaks <= self._largest))
        self.known, self._rows = nearest_rows(places - self.corner, measured)

    def image(self, volume: int) -> np.ndarray:
        around = self._around.column(self.scan.gradients.volume_numbers[volume])
        values = np.concatenate([self.scan.signal[:, volume], around], dtype=np.float32)
        values[np.isnan(values)] = 0
        image = (values * np.float32(np.exp(-self.log_gains[volume]))).take(self._rows)
        if volume in self.patches:
            image.put(*self.patches[volume])
        return image


def _largest_of(signal: np.ndarray) -> np.ndarray:
    return np.fmax(np.fmax.reduce(signal, axis=1), -np.fmin.reduce(signal, axis=1))


def nearest_rows(places: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the box of all `places`: where one of the `rows` lies, and the nearest of them."""
    found = np.full(places.max(axis=0) + 1, -1, np.intp)
    found[tuple(places[rows].T)] = rows
    nearest = ndimage.distance_transform_edt(found < 0, None, False, True)
    return found >= 0, found[tuple(nearest)]


def filtered(images: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """`images` (..., X, Y, Z) with a matrix applied along each of those axes."""
    *leading, x, y, z = images.shape
    images = (matrices[0] @ images.reshape(*leading, x, y * z)).reshape(*leading, -1, y, z)
    images = matrices[1] @ images
    return (images.reshape(-1, z) @ matrices[2].T).reshape(*images.shape[:-1], -1)


@cache
def reduction(size: int, factor: int) -> np.ndarray:
    """The matrix that blurs `size` values against aliasing, and keeps one in every `factor`."""
    width = max(np.sqrt(factor**2 - 1) / 2, 1e-3)
    blur = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), width, 0, mode="nearest")
    return np.ascontiguousarray(blur[::factor])


@cache
def _prefilter(size: int) -> np.ndarray:
    """The matrix from values to the coefficients of the spline that passes through them."""
    inverse = np.linalg.inv(ndimage.convolve1d(np.eye(size), [1, 4, 1], 0, mode="nearest") / 6)
    # Smaller entries would be subnormal, which is slow.
    return np.where(np.abs(inverse) > 1e-8, inverse, 0).astype(np.float32)


def interpolate(
    image: np.ndarray, known: np.ndarray, matrix: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The `image` at the `places` (n, 3) to which a `matrix` (4, 4) leads; NaN if not `known`."""
    if (matrix == np.eye(4)).all():
        flat = np.ravel_multi_index(tuple(places.T), image.shape)
        return np.where(known.take(flat), image.take(flat), np.nan)
    return spline_at(filtered(image, [_prefilter(n) for n in image.shape]), known, matrix, places)


def spline_at(
    coefficients: np.ndarray, known: np.ndarray, matrix: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """`interpolate` for a spline's coefficients. An image in their place comes out blurred."""
    values = np.empty(len(places), np.float32)
    arrays = (coefficients, np.float32), (known, bool), (matrix, np.float32), (places, np.int32)
    _spline_at(*(np.ascontiguousarray(*pair) for pair in arrays), values)
    return values


@kernel
def _spline_at(
    image: np.ndarray, known: np.ndarray, matrix: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    flat, (nx, ny, nz) = image.ravel(), image.shape
    for n in range(len(places)):
        i, x, wx = _taps(matrix, 0, places, n, nx, ny * nz)
        j, y, wy = _taps(matrix, 1, places, n, ny, nz)
        k, z, wz = _taps(matrix, 2, places, n, nz, 1)
        if min(i, j, k) < 0 or not known[i, j, k]:
            out[n] = np.nan
            continue
        total = np.float32(0)
        for a in range(4):
            for b in range(4):
                at = x[a] + y[b]
                line = wz[0] * flat[at + z[0]] + wz[1] * flat[at + z[1]]
                total += wx[a] * wy[b] * (line + wz[2] * flat[at + z[2]] + wz[3] * flat[at + z[3]])
        out[n] = total


@kernel
def _taps(
    matrix: np.ndarray, axis: int, places: np.ndarray, n: int, size: int, stride: int
) -> tuple[int, tuple, tuple]:
    """Along one axis: the nearest voxel or -1, and the four offsets with their weights."""
    f, u = np.float32, np.uint64
    at = matrix[axis, 3] + matrix[axis, 0] * f(places[n, 0])
    at += matrix[axis, 1] * f(places[n, 1]) + matrix[axis, 2] * f(places[n, 2])
    below, last = int(np.floor(at)), size - 1
    t = at - f(below)
    s, nearest = f(1) - t, below + int(t > 0.5)
    outer = s * s * s * f(1 / 6), t * t * t * f(1 / 6)
    inner = f(2 / 3) - t * t + f(3) * outer[1], f(2 / 3) - s * s + f(3) * outer[0]
    lower = u(max(below - 1, 0) * stride), u(max(below, 0) * stride)
    upper = u(min(below + 1, last) * stride), u(min(below + 2, last) * stride)
    return nearest if nearest <= last else -1, lower + upper, (outer[0], *inner, outer[1])
