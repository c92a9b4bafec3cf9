"""Volumes that the others do not predict, whatever is still wrong with them.

Each gets an error variance of its own in the Gaussian process of `prediction`, by maximum
likelihood. Smoothing averages noise away but not a ghost. So that is done for voxels and for cubes
of them, and the scale at which a volume does worst decides.
"""

from dataclasses import replace

import numpy as np

from narm_cli.calibration.acquisition.series import outlier_probability, robust_spread
from narm_cli.calibration.noise.marchenko_pastur import LEAST_NOISE
from narm_cli.calibration.prediction import TOLERATED_ERROR, SignalPrior
from narm_cli.calibration.selection import among_peers
from narm_cli.model.gradients import GradientTable
from narm_cli.model.lattice import RowFinder
from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import Scan

# The log of a sound volume's squared error varies by at least this much.
_LEAST_SCATTER = 0.35
# More volumes than this predict one no better, and take longer.
_MOST_PEERS = 150


def outlier_weights(scan: Scan, usable: np.ndarray, prior: SignalPrior) -> np.ndarray:
    """Each volume's weight, up to 1: the error of its peers over its own, if that stands out."""
    table, rows = scan.gradients, np.flatnonzero(usable)
    centres = rows[sample_of(len(rows), min(1500, len(rows) // 8 + 50))]
    around = RowFinder(scan.voxels.coordinates, 1).at(centres, np.argwhere(np.ones((3,) * 3)) - 1)
    around = np.where((around >= 0) & usable[around], around, centres[:, None])
    cubes = sum(scan.signal[own].astype(np.float64) for own in around.T) / 27
    tolerated = among_peers((TOLERATED_ERROR * np.abs(cubes).mean(axis=0)) ** 2, table)
    order, parts = np.argsort(table.b_values, kind="stable"), len(table) // _MOST_PEERS + 1
    least, excess = LEAST_NOISE * np.abs(cubes).mean(), np.zeros(len(table))
    for signal in (scan.signal[centres] - cubes, np.asarray(cubes)):
        errors, unforeseen, worth = (np.zeros(len(table)) for _ in range(3))
        for own in (order[part::parts] for part in range(parts)):
            found = _variances(signal[:, own], replace(prior, table=table.select(own)), least)
            errors[own], unforeseen[own], worth[own] = found
        # What is not foreseen averages out over rows that differ, but not over those of one bundle.
        logs = np.log(errors + among_peers(unforeseen, table) / worth + tolerated)
        logs -= among_peers(logs, table)
        scatter = np.maximum(robust_spread(logs), 1.4826 * among_peers(np.abs(logs), table))
        # A variance from a few rows is itself uncertain.
        scatter = np.maximum(scatter, np.hypot(_LEAST_SCATTER, 2 / np.sqrt(worth)))
        excess = np.maximum(excess, logs * outlier_probability(logs / scatter))
    return np.exp(-excess / 2)


def _variances(signal: np.ndarray, prior: SignalPrior, least: float) -> tuple:
    """In a usual row of `signal`, each volume's error variance and that of its true signal given
    the other volumes'. Also how many independent rows they are all worth.

    Every row has an anisotropy and a noise level of its own, and has no say if that is under
    `least`. The fixed-point step multiplies a variance by the ratio of the volume's squared
    leave-one-out residuals to their expectation.
    """
    variances = np.ones(signal.shape[1])
    for _ in range(12):
        vectors, noises, totals = prior.spectrum(weights := variances**-0.5)
        coordinates = signal * weights @ vectors
        squares = coordinates**2 @ (1 / totals).T + 1e-100
        deviances = vectors.shape[1] * np.log(squares) + np.log(totals).sum(axis=1)
        # The rows' noise levels are alike to within a few times, so a sharp fibre is not noise.
        levels, each = np.log(squares * noises), np.arange(len(signal))
        levels -= np.median(levels[each, np.argmin(deviances, axis=1)])
        best = np.argmin(deviances + np.maximum(levels, 0) ** 2, axis=1)
        sizes, noises, precisions = (
            squares[each, best] / vectors.shape[1],
            noises[best],
            1 / totals[best],
        )
        say = noises * sizes * noises / (sizes * noises + least**2)
        found = say / sizes @ (coordinates * precisions @ vectors.T) ** 2
        # A volume that nothing predicts, as a lone b=0, keeps its variance.
        steps = (found + 1e-3 * len(signal)) / (
            say @ precisions @ vectors.T**2 + 1e-3 * len(signal)
        )
        usual = np.mean(np.sqrt(sizes * noises)) ** 2 * np.median(variances * steps)
        variances *= steps / np.median(variances * steps)
        if np.abs(np.log(steps)).max() < _LEAST_SCATTER / 2:
            break
    unforeseen = 1 / (precisions @ vectors.T**2 + 1e-30) - noises[:, None]
    unforeseen = np.sqrt(np.maximum(unforeseen, 0) * sizes[:, None]).mean(axis=0) / weights
    white = coordinates * np.sqrt(precisions / sizes[:, None])
    moments = white.T @ white
    likeness = np.sum(moments**2) / (np.trace(moments) ** 2 + 1e-30) - 1 / len(moments)
    # With few directions, a volume's error looks like the nine harmonics of a bundle's order 4.
    worth = min(1 / max(likeness, 1 / len(signal)), max(len(moments) - 9, 1))
    return usual * variances, unforeseen**2, worth


def with_noise(weights: np.ndarray, of_noise: np.ndarray, table: GradientTable) -> np.ndarray:
    """The `weights` for outliers joined with those `of_noise`. An outlier's error includes its
    noise, so a volume that is noisier than its peers does not pay for that twice."""
    paid = np.minimum(of_noise / among_peers(of_noise, table), 1)
    return of_noise * np.minimum(weights / paid, 1)
