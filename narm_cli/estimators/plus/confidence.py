"""How sure narm-plus is of its peaks.

Some thousand voxels get a draw from their posterior. How far their peaks lie from it is regressed
on what every peak shows, its linearised error above all.
"""

import numpy as np

from narm_cli.estimators.confidence import Confidence, fitted_spreads
from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.peaks import find_peaks
from narm_cli.estimators.plus.deconvolution import Deconvolver
from narm_cli.estimators.plus.dispersion import WIDTHS, Dispersion
from narm_cli.estimators.plus.draws import drawn_peaks
from narm_cli.estimators.plus.linearisation import linearise
from narm_cli.estimators.plus.lobes import narrowest
from narm_cli.estimators.plus.mixtures import sample_of
from narm_cli.estimators.plus.observations import Observations
from narm_cli.estimators.plus.scale import fitted_b0
from narm_cli.estimators.plus.sticks import stick_shares
from narm_cli.estimators.plus.tissue_prior import TissuePrior
from narm_cli.model.fod import Fod, Peaks
from narm_cli.model.lattice import RowFinder
from narm_cli.runtime.rows import for_rows
from narm_cli.sphere import grids, harmonics


def confidence_in(
    inputs: FitInputs,
    data: Observations,
    deconvolver: Deconvolver,
    dispersion: Dispersion,
    prior: TissuePrior,
    coefficients: np.ndarray,
) -> Confidence:
    """The confidence of the `deconvolver`'s `coefficients`, before they are divided by b=0."""
    found = find_peaks(Fod(coefficients[:, :-2], inputs.scan.voxels))
    fractions, features = _traits(inputs, data, dispersion, coefficients, found)
    spreads, probability = np.full((2, *fractions.shape), np.nan, np.float32)
    if len(rows := np.flatnonzero(found.counts)):
        # A small scan's voxels get several draws each.
        rows = np.repeat(rows, 8)
        rows = rows[sample_of(len(rows))]
        angles = _nearest(
            found.vectors[rows], drawn_peaks(rows, data, deconvolver, dispersion, prior)
        )
        is_peak = ~np.isnan(fractions[rows])
        known, angles = features[rows][is_peak], angles[is_peak]
        spreads = fitted_spreads(known, angles, features)
        probability = _fitted_probability(known, angles < np.radians(20), features)
        # Fibres do not come alone, and the draws have already weighed the voxel's own signal.
        faces = RowFinder(inputs.scan.voxels.coordinates, 1).faces_or_self()
        around = (prior.fibres + prior.fibres[faces].sum(axis=1)) / 7
        probability *= np.cbrt(around)[:, None]

    fractions = fractions / fitted_b0(inputs, coefficients)[:, None]
    fractions *= np.interp(dispersion.widths, WIDTHS, stick_shares(inputs, WIDTHS))[:, None]
    fractions /= np.maximum(np.nansum(fractions, axis=1, keepdims=True), 1)
    return Confidence(found, spreads, probability, fractions)


def _traits(
    inputs: FitInputs,
    data: Observations,
    dispersion: Dispersion,
    coefficients: np.ndarray,
    found: Peaks,
) -> tuple[np.ndarray, np.ndarray]:
    """Each peak's signal fraction, and its features on a last axis. NaN where there is no peak.

    They are the logs of its linearised error, its height over the voxel's largest, and the share of
    the FOD that is in no lobe; and whether the voxel has other peaks.
    """
    matrix, errors = data.matrix[data.isotropic_count :], dispersion.turning_errors[:, None]
    of_lobes = matrix[:, : harmonics.coefficient_count(inputs.design.lmax)]
    widths = np.maximum(dispersion.widths, narrowest(inputs.fod_lmax))
    heights = np.linalg.norm(found.vectors, axis=2)
    fractions, features = np.zeros_like(heights), np.zeros((*heights.shape, 4), np.float32)

    def work(rows: np.ndarray) -> None:
        fitted = coefficients[rows] @ matrix.T / errors[rows]
        lobes = linearise(found.vectors[rows], widths[rows], fitted, of_lobes)
        fractions[rows] = lobes.fractions * errors[rows]
        features[rows, :, 0] = np.log(lobes.tilts)
        features[rows, :, 2] = np.log(lobes.shapeless + 0.1)[:, None]

    for_rows(np.flatnonzero(found.counts), 1024, work, "measuring confidence")
    features[..., 1], features[..., 3] = np.log(heights / heights[:, :1]), found.counts[:, None] > 1
    fractions[np.isnan(heights)] = features[np.isnan(heights)] = np.nan
    return fractions, features


def _nearest(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The angles in radians from `vectors` to their voxel's nearest of the `others`, if any."""
    units = (v / np.linalg.norm(v.astype(float), axis=2, keepdims=True) for v in (vectors, others))
    return np.fmin.reduce(grids.angles_between(*units), axis=2, initial=np.pi / 2)


def _fitted_probability(known: np.ndarray, real: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Logistic regression of `real` on the `known` features, with a weak ridge, at `features`."""
    from scipy.special import expit

    x = np.column_stack([np.ones(len(known)), known])
    slopes, ridge = np.zeros(x.shape[1]), 0.1 * np.eye(x.shape[1])
    for _ in range(25):
        p = expit(x @ slopes)
        slopes += np.linalg.solve(x.T * (p * (1 - p)) @ x + ridge, (real - p) @ x - ridge @ slopes)
    return expit(features @ slopes[1:] + slopes[0]).astype(np.float32)
