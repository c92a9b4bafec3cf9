"""Draws from the posterior of some voxels' FODs, which can stand in for their truth.

A draw is a fit of the signal with its errors added anew, at a width from the width's posterior.
"""

from dataclasses import replace

import numpy as np

from narm_cli.estimators.plus.deconvolution import Deconvolver
from narm_cli.estimators.plus.dispersion import WIDTHS, Dispersion, fitted_widths
from narm_cli.estimators.plus.observations import Observations
from narm_cli.estimators.plus.tissue_prior import TissuePrior
from narm_cli.sphere import peaks


def drawn_peaks(
    rows: np.ndarray,
    data: Observations,
    deconvolver: Deconvolver,
    dispersion: Dispersion,
    prior: TissuePrior,
) -> np.ndarray:
    """The peak vectors (rows, 4, 3) of one seeded draw for each of `rows`."""
    rng, signals, first = np.random.default_rng(0), data.signals[rows], data.isotropic_count
    # Drawn among the harmonics, so that the draws do not depend on the order of the volumes.
    left, _, right = np.linalg.svd(data.matrix[first:, 1:-2], full_matrices=False)
    draws = rng.standard_normal((len(rows), right.shape[1]), np.float32)
    signals[:, first:] += dispersion.turning_errors[rows, None] * (draws @ (left @ right).T)
    chosen = (dispersion.posterior[rows].cumsum(axis=1) < rng.random((len(rows), 1))).sum(axis=1)
    prior = replace(prior.select(rows), fibres=np.ones(len(rows)))
    widths = fitted_widths(np.eye(len(WIDTHS)).take(chosen, axis=0, mode="clip"), prior.white)
    errors, penalties = dispersion.errors[rows], deconvolver.penalties(dispersion.errors)[rows]
    fods = deconvolver.fit(signals, widths, errors, penalties, prior)[0]
    return peaks.find_peaks(fods[:, :-2], 4)[0]
