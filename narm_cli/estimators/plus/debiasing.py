"""From smoothed signals to what the deconvolution should be told: data, and a weight for each.

Smoothing shrinks a signal towards zero, as a Gaussian prior does. The SN-lasso has a better prior
of its own, that an FOD is sparse and not negative. So the Gaussian one is divided out again, which
leaves what the voxel and its neighbours measured, as in expectation propagation.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.plus.mixtures import sample_of
from narm_cli.estimators.plus.smoothing import Blend


@dataclass(frozen=True, eq=False)
class Debiasing:
    """The signal to deconvolve is `of_own` times a voxel's own plus `of_smoothed` times its
    smoothed one. In each coordinate it is worth as much as `precision` measurements."""

    of_own: np.ndarray
    of_smoothed: np.ndarray
    precision: np.ndarray


def debiasing_for(signals: np.ndarray, blend: Blend, bands: list[slice], least: float) -> Debiasing:
    """Divide the smoothing's Gaussian prior out of each anisotropic band.

    With x a voxel's own `signals`, x̂ their `blend`, and a the weight of x in x̂:

        m = (x̂ − a·x) / (1 − a)         `others`: what the neighbours alone predict
        τ = a / (1 − a) + least         `departure`: the true signal's variance about m
        π = 1 + 1/τ − 1/(τ + ⟨m²⟩)      `precision`: x's and m's, less the prior's
        z = (x + m/τ) / π               the debiased signal

    Above SH order 2, the first term of τ is divided by 1 − a once more.
    """
    of_own = np.zeros(signals.shape[1], np.float32)
    of_smoothed, precision = np.ones_like(of_own), np.ones(signals.shape[1])
    rows = sample_of(len(signals))
    for band in bands[1:]:
        own = float(blend.own_weights[band.start])
        if own > 0.999:
            continue
        others = (blend.signals[rows, band] - own * signals[rows, band]) / (1 - own)
        departure = own / (1 - own)
        if band != bands[1]:
            # Crossings, which depend on the higher SH orders, depart more than the mean voxel.
            departure /= 1 - own
        departure += least
        power = np.average(np.mean(others**2, axis=1), weights=blend.importance[rows])
        precision[band] = 1 + 1 / departure - 1 / (departure + power)
        of_smoothed[band] = 1 / (departure * (1 - own) * precision[band])
        of_own[band] = 1 / precision[band] - own * of_smoothed[band]
    return Debiasing(of_own, of_smoothed, precision)
