"""From pooled signals to what the deconvolution should be told: data, and a weight for each.

Pooling shrinks a signal towards zero, as a Gaussian prior does. The SN-lasso has a better prior of
its own, that an FOD is sparse and not negative. So the Gaussian one is divided out again, which
leaves the evidence of the voxel and of its neighbours, as in expectation propagation.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.plus.mixtures import sample_of
from narm_cli.estimators.plus.pooling import Blend


@dataclass(frozen=True, eq=False)
class Evidence:
    """The signal to deconvolve is `of_own` times a voxel's own plus `of_pooled` times its pooled
    one. In each coordinate it is worth as much as `precision` measurements."""

    of_own: np.ndarray
    of_pooled: np.ndarray
    precision: np.ndarray


def evidence_in(signals: np.ndarray, blend: Blend, bands: list[slice], least: float) -> Evidence:
    """A voxel's departure from its neighbours has at `least` this variance."""
    of_own = np.zeros(signals.shape[1], np.float32)
    of_pooled, precision = np.ones_like(of_own), np.ones(signals.shape[1])
    rows = sample_of(len(signals))
    for band in bands[1:]:
        own = float(blend.own_weights[band.start])
        if own > 0.999:
            continue
        # What the neighbours alone say, and the variance of the voxel's departure from that.
        others = (blend.signals[rows, band] - own * signals[rows, band]) / (1 - own)
        departure = own / (1 - own)
        if band != bands[1]:
            # Crossings, which depend on the higher degrees, depart more than the mean voxel.
            departure /= 1 - own
        departure += least
        power = np.average(np.mean(others**2, axis=1), weights=blend.importance[rows])
        precision[band] = 1 + 1 / departure - 1 / (departure + power)
        of_pooled[band] = 1 / (departure * (1 - own) * precision[band])
        of_own[band] = 1 / precision[band] - own * of_pooled[band]
    return Evidence(of_own, of_pooled, precision)
