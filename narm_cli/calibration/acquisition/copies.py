"""Volumes that are in a scan twice. They add nothing, and would pass for volumes without noise."""

import numpy as np

from narm_cli.calibration.noise.marchenko_pastur import LEAST_NOISE
from narm_cli.calibration.selection import can_spare
from narm_cli.model.scan import Scan, sample_signals


def without_copies(scan: Scan) -> tuple[Scan, dict[int, int]]:
    """The scan without the volumes that repeat an earlier one in every voxel, and for each of
    their numbers that of the earlier one. Copies that the table cannot spare are kept."""
    sample, table = np.nan_to_num(sample_signals(scan)), scan.gradients
    numbers, is_copy = table.volume_numbers.tolist(), np.zeros(len(table), bool)
    seen, copies = dict[bytes, int](), {}
    for volume in range(len(table)):
        first = seen.setdefault(sample[:, volume].tobytes(), volume)
        pair = scan.signal[:, first], scan.signal[:, volume]
        if first != volume and np.array_equal(*pair, equal_nan=True):
            is_copy[volume], copies[numbers[volume]] = True, numbers[first]
    if copies and can_spare(table, is_copy) and _has_noise(sample[:, ~is_copy]):
        return scan.select_volumes(~is_copy), copies
    return scan, {}


def _has_noise(sample: np.ndarray) -> bool:
    """Without any, as in a simulation, repeated volumes are the same by right."""
    if len(sample) <= sample.shape[1]:
        return False
    sample = sample / (np.abs(sample).max(axis=1, keepdims=True) + 1e-30)
    levels = np.linalg.svd(sample, compute_uv=False) / np.sqrt(len(sample))
    return bool(np.quantile(levels, 0.1) > LEAST_NOISE)
