"""The noise level of a scan, from the Marchenko–Pastur law in small blocks of voxels.

It needs neither repeated b=0 volumes nor a background, and assumes no model of the signal.
"""

import logging
from dataclasses import dataclass

import numpy as np

from narm_cli.model import blocks, rician
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.runtime.parallel import for_chunks

log = logging.getLogger("narm")

_BLOCK_VOXELS = 125
# Interpolation makes neighbours' noise alike, which spreads its eigenvalues. With many more voxels
# than volumes they stay close together, and misjudging the signal's rank does little harm.
_VOXELS_PER_VOLUME = 4
_FEWEST_VOXELS = 8
_SAMPLED_VOXELS = 23
# Volumes whose noise variances are within this factor of each other need no scaling.
_EVEN_NOISE = 1.25
_MOST_PASSES = 3
# No scan is taken to be cleaner than this share of its signal, so that σ can divide.
_LEAST_NOISE = 1e-4
# Magnitudes are never negative, but interpolation makes a few so.
_MOST_NEGATIVE_SHARE = 0.02
# Denoising by PCA empties the noise's plateau, and leaves a steep tail at 4 to 20% of σ, while the
# components that it kept still carry all of their noise. No scanner gives such a tail at such an
# SNR. The factor brings the estimate to between a quarter of the original σ and all of it.
_DENOISED_SNR = 100
_DENOISED_STEEPNESS = 1.3
_DENOISED_FACTOR = 6.0


@dataclass(frozen=True, eq=False)
class Noise:
    """Each voxel's `sigma` in raw units, and the σ of its Rician floor: zero for real values."""

    sigma: np.ndarray
    floors: np.ndarray


def measure_noise(scan: Scan, given: np.ndarray | None) -> Noise:
    """The noise of a scan whose voxels are all usable, at the `given` level if there is one."""
    sigma = _noise_map(scan) if given is None else given
    return Noise(sigma, sigma * is_magnitude(scan))


def estimate_noise(scan: Scan) -> np.ndarray:
    """Each voxel's σ in raw units: that of the complex signal, before the magnitude is taken.

    The map is smooth over ten voxels or more. Voxels that are not usable get the median.
    """
    usable = scan.usable()
    sigma = _noise_map(scan.select_voxels(usable))
    everywhere = np.full(len(usable), np.median(sigma), np.float32)
    everywhere[usable] = sigma
    return everywhere


def clear_of_noise(scan: Scan) -> np.ndarray:
    """Which voxels have a b=0 signal that pure noise would hardly ever give."""
    usable = scan.usable()
    if not usable.any():
        return usable
    b0, sigma = np.where(usable, scan.b0(), 0), estimate_noise(scan)
    # Scanners damp the background, and with it the local σ, so the tissue's σ is the least.
    sigma = np.maximum(sigma, np.median(sigma[b0 >= b0[usable].mean(dtype=np.float64) * 0.999]))
    spread = np.sqrt((2 - rician.FLOOR**2) / scan.gradients.is_b0.sum())
    return b0 > sigma * max(rician.FLOOR + 4 * spread, 3.0)


def is_magnitude(scan: Scan) -> bool:
    """Whether the scan has a noise floor. Real-valued data show by their negative values."""
    outermost = sample_signals(scan)[:, scan.gradients.shell_of == len(scan.gradients.shells) - 1]
    return bool(np.mean(outermost < 0) < _MOST_NEGATIVE_SHARE)


def _noise_map(scan: Scan) -> np.ndarray:
    from scipy import ndimage

    b0 = float(np.median(scan.b0()))
    least = _LEAST_NOISE * b0
    places = _block_places(scan.voxels.coordinates, len(scan.gradients))
    cubes = np.rint(places).astype(int)
    shape, members = cubes.max(axis=0) + 1, blocks.members(cubes)
    sizes = np.array([len(rows) for rows in members])
    full = np.flatnonzero(sizes >= max(_FEWEST_VOXELS, sizes.max() // 4))
    magnitude = is_magnitude(scan)
    if len(full) == 0:
        return np.full(len(places), max(_scattered_noise(scan, magnitude), least), np.float32)

    logs, weights, steepness = np.zeros((3, len(sizes)))

    def work(chunk: slice) -> None:
        for block in full[chunk]:
            sigma, steepness[block] = _block_noise(scan.signal[members[block]], magnitude)
            logs[block], weights[block] = np.log(max(sigma, least)), sizes[block]

    for_chunks(len(full), 16, work, "estimating the noise")
    apparent_snr = b0 / np.exp(np.median(logs[full]))
    if apparent_snr > _DENOISED_SNR and np.median(steepness[full]) > _DENOISED_STEEPNESS:
        log.info(
            "%s looks denoised. The noise map from before that, as --sigma, is better.", scan.name
        )
        logs += np.log(_DENOISED_FACTOR)
    total, weight = (
        ndimage.gaussian_filter(values.reshape(shape), 0.7, mode="constant")
        for values in (logs * weights, weights)
    )
    # Far from any block, the map falls back on the median.
    smooth = (total + 1e-3 * np.median(logs[full])) / (weight + 1e-3)
    return np.exp(ndimage.map_coordinates(smooth, places.T, np.float32, 1, "nearest"))


def _block_places(coordinates: np.ndarray, volumes: int) -> np.ndarray:
    """Positions in a grid of equal blocks, which are wider where the volume is thin."""
    extent = np.ptp(coordinates, axis=0) + 1
    edge = blocks.cube_edge(extent, 5, max(_BLOCK_VOXELS, _VOXELS_PER_VOLUME * volumes))
    counts = np.maximum(extent // edge, 1)
    return (coordinates - coordinates.min(axis=0) + 0.5) * counts / extent - 0.5


def _block_noise(signal: np.ndarray, magnitude: bool) -> tuple[float, float]:
    """One block's σ, and the steepness of its spectrum: see `_plateau`.

    Near the floor, magnitudes vary less than the complex signal does. Along a bundle some volumes
    are there and others are not, so they are scaled to equal noise before it is measured again.
    """
    scales = np.ones(signal.shape[1])
    for _ in range(_MOST_PASSES):
        observed, steepness, means = _plateau(signal / scales)
        if not magnitude or observed == 0:
            return observed, steepness
        sigma = observed
        for _ in range(5):
            variances = rician.variance_at(means * scales / sigma).mean(axis=0) / scales**2
            sigma = observed / np.sqrt(variances.mean())
        if variances.max() < _EVEN_NOISE * variances.min():
            break
        scales *= np.sqrt(variances)
    return sigma, steepness


def _plateau(signal: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The level of the eigenvalues that are no more spread out than those of pure noise would be.

    Also the spectrum's steepness: the spread of its lower three quarters over the whole spread
    of pure noise, which is under one for white noise. And a few voxels' signals without the noise.
    """
    wide = len(signal) <= signal.shape[1]
    matrix = signal if wide else signal.T
    short, long = matrix.shape
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    noise_count = np.arange(1, short + 1)
    room = long - (short - noise_count)
    from_mean = np.cumsum(np.maximum(values, 0)) / (noise_count * room)
    from_spread = (values - values[0]) / (4 * np.sqrt(noise_count * room))
    last = max(np.flatnonzero(from_spread <= from_mean).max(initial=0), short // 4)

    aspect = np.sqrt(short / long)
    spread = np.sqrt(max(values[3 * short // 4], 0) / max(values[short // 10], 1e-12 * values[-1]))
    kept = vectors[:, min(last + 1, short - 1) :]
    few = np.arange(_SAMPLED_VOXELS) * len(signal) // _SAMPLED_VOXELS
    means = kept[few] @ (kept.T @ signal) if wide else signal[few] @ kept @ kept.T
    return float(np.sqrt(from_mean[last])), float(spread * (1 - aspect) / (1 + aspect)), means


def _scattered_noise(scan: Scan, magnitude: bool) -> float:
    """One σ for a mask too sparse for blocks: from all voxels together, or from a smooth fit."""
    if len(scan.signal) >= _FEWEST_VOXELS:
        return _block_noise(scan.signal[:: len(scan.signal) // 500 + 1], magnitude)[0]
    from narm_cli.sphere import harmonics

    table = scan.gradients
    smooth = harmonics.basis(table.directions, max(table.supported_degree - 2, 2))
    design = np.hstack([smooth * (table.shell_of == s)[:, None] for s in range(len(table.shells))])
    fitted, _, rank, _ = np.linalg.lstsq(design, scan.signal.T)
    squares = np.sum((scan.signal.T - design @ fitted) ** 2, axis=0)
    return float(np.sqrt(squares.mean() / max(len(table) - rank, 1)))
