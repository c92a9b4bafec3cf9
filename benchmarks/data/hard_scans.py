"""Scans whose traits can mislead the choice of a response's voxels."""

from dataclasses import replace

import numpy as np

from benchmarks.data import heads
from benchmarks.data.heads import Head
from narm_cli.calibration.noise.measure import estimate_noise
from narm_cli.calibration.tensors import smoothed_tensors
from narm_cli.evaluation.phantom import with_rician_noise
from narm_cli.model.scan import Scan


def cord_in_its_canal() -> Head:
    """A thin cord along z, with a core of grey matter, in fluid that is five times as bright."""
    b_values, vectors = heads.shells((800, 30))
    x, y, z = np.indices((24, 24, 12)) - np.reshape([11.5, 11.5, 6], (3, 1, 1, 1))
    rings = np.digitize(np.hypot(x / 1.4, y), [1.5, 4, 7])
    labels = np.array([heads.GREY, heads.ONE_FIBRE, heads.FLUID, 0])[rings]
    axes = np.stack([np.zeros(z.shape), np.sin(0.03 * z), np.cos(0.03 * z)], -1)
    s0, across, excess = np.array(
        [[1100, 0.8e-3, 0], [1000, 0.35e-3, 1.5e-3], [5000, 3e-3, 0], [0, 0, 0]]
    ).T[:, rings, None]
    data = s0 * np.exp(-b_values * (across + excess * (axes @ vectors.T) ** 2))
    return Head(data, labels, np.stack([axes, axes], -2), b_values, vectors).noisy(70)


def sum_of_squares(head: Head, channels: int, sigma: float) -> Head:
    """The head as the root of its channels' summed power, whose floor is above Rice's."""
    centrality = (head.data / sigma) ** 2
    power = np.random.default_rng(0).noncentral_chisquare(2 * channels, centrality)
    return replace(head, data=(sigma * np.sqrt(power)).astype(np.float32))


def with_moved_b0(scan: Scan) -> Scan:
    """The scan with each b=0 value taken from the next voxel along y, where there is one."""
    signal, is_b0 = scan.signal.copy(), scan.gradients.is_b0
    moved = scan.voxels.take(np.roll(scan.voxels.scatter(signal[:, is_b0], np.nan), 1, axis=1))
    signal[:, is_b0] = np.where(np.isnan(moved), signal[:, is_b0], moved)
    return replace(scan, signal=signal)


def slab(scan: Scan, slices: int) -> Scan:
    """The axial slices around the middle."""
    height = scan.voxels.coordinates[:, 2]
    first = int(np.median(height)) - slices // 2
    return scan.select_voxels((height >= first) & (height < first + slices))


def at_snr(scan: Scan, snr: float, draws: int) -> list[Scan]:
    """Copies of a scan of usable voxels, with noise added down to white matter's `snr` at b=0."""
    fa = smoothed_tensors(scan).fa
    b0 = np.median(scan.b0()[(fa > 0.4) & (fa < 0.9)])
    added = np.sqrt((b0 / snr) ** 2 - np.median(estimate_noise(scan)) ** 2)
    signals = (
        with_rician_noise(scan.signal, added, np.random.default_rng(k)) for k in range(draws)
    )
    return [replace(scan, signal=signal.astype(np.float32)) for signal in signals]
