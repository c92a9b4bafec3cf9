"""Volumes that differ in noise, as when runs were averaged or read out differently.

In a block of voxels, the volumes predict each other through a few common factors. What those leave
of a volume is its noise: this is factor analysis, by maximum likelihood.
"""

import numpy as np

from narm_cli.calibration.noise.marchenko_pastur import Blocks, Spectrum, least_sigma
from narm_cli.model import rician
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import SAMPLED_VOXELS, Scan

# A factor between variances counts in part from the first figure, and fully from the second.
# Interpolation and the coils' sum of squares leave smaller ones in any scan.
_UNEQUAL = np.log([1.6, 2.6])


def noise_weights(scan: Scan, grid: Blocks, magnitude: bool, redundancy: float) -> np.ndarray:
    """For each volume, the factor that brings its noise to that of the outermost shell."""
    table = scan.gradients
    members = [rows for rows in grid.full_members() if len(rows) >= 2 * len(table)]
    if not members:
        return np.ones(len(table))
    chosen = np.array_split(np.arange(len(members)), SAMPLED_VOXELS // max(map(len, members)) + 1)
    signals = [scan.signal[members[part[len(part) // 2]]] for part in chosen if len(part)]
    logs, least = np.zeros(len(table)), least_sigma(scan)
    shares = np.ones((len(signals), len(table)))
    for _ in range(8):
        steps = np.empty(shares.shape)
        for signal, share, step in zip(signals, shares, steps, strict=True):
            spectrum = Spectrum.of(signal / np.sqrt(np.exp(logs) * share), redundancy)
            variances = _variances(spectrum, least) * share
            if magnitude:
                share[:] = _rician_shares(spectrum, share, least)
            step[:] = np.log(variances / share)
        change = np.median(steps - np.median(steps, axis=1, keepdims=True), axis=0)
        logs += change - _usual(logs + change, table)
        if np.abs(change[~table.is_b0]).max() < _UNEQUAL[0] / 3:
            break
    # What flow adds to b=0 is not noise, and nothing predicts a lone one.
    logs[table.is_b0] = np.minimum(logs[table.is_b0], 0)
    return np.exp(-logs * np.interp(np.abs(logs), _UNEQUAL, [0, 1]) / 2)


def _variances(spectrum: Spectrum, least: float) -> np.ndarray:
    """Each volume's noise variance, by one fixed-point step from equal ones."""
    values = spectrum.values + least**2
    unexplained = np.minimum(values[spectrum.last] / values, 1)
    loadings = spectrum.vectors**2
    return loadings @ (unexplained**2 * values) / (loadings @ unexplained)


def _rician_shares(spectrum: Spectrum, shares: np.ndarray, least: float) -> np.ndarray:
    """The share of the noise's variance that each volume's magnitudes keep."""
    means = spectrum.means * np.sqrt(shares)
    return rician.variance_at(means / max(spectrum.level, least)).mean(axis=0)


def _usual(logs: np.ndarray, table: GradientTable) -> float:
    """That of one volume, so that it is not between two runs that share the outermost shell."""
    outermost = table.shell_of == table.shell_of.max() if table.has_shells else ~table.is_b0
    return float(np.quantile(logs[outermost], 0.5, method="higher"))
