"""Which voxels are white matter, by a mixture that is fitted to the scan.

A voxel is of one of three classes z: without fibres, grey with a few, or white. Its anisotropy e
has one of several levels k, and its contrast x sets how likely each class is:

    p(e | x) = Σ_z π_z(x) Σ_k T_zk p(e | k).

EM fits both π and T. So the anisotropic voxels teach the model what white matter looks like, and a
voxel that looks the same is white even if its bundles cancel at SH order 2. Where the contrast says
nothing, π comes out flat, and the anisotropy decides alone.
"""

from dataclasses import dataclass, fields

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.plus.anisotropy import Energy, energies
from narm_cli.estimators.plus.contrast import ContrastTable, local_means, log_means
from narm_cli.estimators.plus.mixtures import posterior, sample_of
from narm_cli.estimators.plus.smoothing import Blend
from narm_cli.model.lattice import RowFinder

# The levels are: none; just above the noise; these shares of a tight bundle's order 2, with half as
# much of its order 4; and a crossing, which has a share of order 4 whatever is left of order 2.
_LEVELS = np.array([0.04, 0.1, 0.2, 0.4, 0.8], np.float32)
_FAINT_OVER_NULL = 3
_CROSSING_ORDER_2, _CROSSING_ORDER_4 = np.array([0.03, 0.1, 0.25], np.float32), 0.3
# Where EM starts T. A zero stays zero, and the crossings' share is not fitted.
_FIRST_LEVEL_SHARES = np.array(
    [
        [1, 0, 0, 0, 0, 0, 0, 0],
        [0, 0.25, 0.25, 0.25, 0.23, 0.02, 0, 0],
        [0, 0, 0, 0, 0.23, 0.42, 0.25, 0.1],
    ],
    np.float32,
)
# This share of white matter's voxels have grey matter's levels, since their bundles cancel.
_CANCELLED = 0.35
_MIXING = np.array([[1, 0, 0], [0, 1, 0], [0, _CANCELLED, 1 - _CANCELLED]], np.float32)
# At each level but the last: the chance that white matter has fibres which order 2 does not show.
_HIDDEN = np.array([1, 1, 1, 1, 1, 0.25, 0.08], np.float32)
# The last is for a minor bundle beside a tight one. It could not hide from a clear order 4, so its
# chance falls once a tight bundle's signal-to-noise ratio there exceeds this.
_CLEAR_ORDER_4 = 10
# What a white face neighbour adds to the log odds of white matter, and any other takes off.
_COUPLING = 0.4
# A contrast is that of pure white matter if its mean anisotropy reaches this quantile of white
# matter's. Below, its purity falls with this power.
_PURE_QUANTILE, _PURITY_POWER = 0.25, 3
_SAMPLED_VOXELS, _ITERATIONS = 30_000, 30
# As the probability of a fibre rises over this range, the FOD grows from nothing to its full size.
_FADE = (0.1, 0.7)


@dataclass(frozen=True, eq=False)
class TissuePrior:
    """Probabilities for each voxel.

    Attributes:
        fibres: That it holds any fibre.
        white: That it is white matter.
        by_contrast: The same, by its contrast alone.
        crossing: That it is white, with more fibres than its order 2 or its shells' means show.
        filled: That it is full of such fibres, if it is white.
    """

    fibres: np.ndarray
    white: np.ndarray
    by_contrast: np.ndarray
    crossing: np.ndarray
    filled: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """How much of its FOD each voxel keeps."""
        return np.interp(self.fibres, _FADE, (0, 1)).astype(np.float32)

    def select(self, rows: np.ndarray) -> "TissuePrior":
        return TissuePrior(*(getattr(self, field.name)[rows] for field in fields(self)))

    def record(self) -> dict[str, float]:
        """The shares of white matter and of its crossings, and how much the contrast tells: the
        share of the class's variance that it explains."""
        mean = float(self.by_contrast.mean())
        figures = {
            "white": self.white.mean(),
            "crossing": self.crossing.mean(),
            "contrast": self.by_contrast.var() / max(mean * (1 - mean), 0.01),
        }
        return {name: round(float(value), 2) for name, value in figures.items()}


def tissue_prior(inputs: FitInputs, own: np.ndarray, blend: Blend) -> TissuePrior:
    """From the voxels' `own` coordinates and their `blend`, in units of the noise."""
    voxels, sample = inputs.scan.voxels, sample_of(len(own), _SAMPLED_VOXELS)
    faces = RowFinder(voxels.coordinates, 1).faces_or_self()
    logs, snr = log_means(inputs, blend.signals, faces), np.float32(inputs.s0) / inputs.sigma
    order2, order4 = energies(inputs, own, blend, faces, snr * np.exp(logs[:, 1]))

    # The bias field is the local mean over white matter. At first, that is the anisotropic voxels.
    weights = np.minimum(order2.amplitudes(snr * np.exp(logs.max(axis=1))), 0.7) ** 4 + 1e-12
    bias = local_means(logs, weights, voxels)
    levels = snr * np.exp(np.maximum(bias[:, 1], logs[:, 1]))
    likelihoods = _likelihoods(order2, order4, levels)
    level_shares = _FIRST_LEVEL_SHARES
    for is_last in (False, True):
        table = ContrastTable(logs - bias, weights, sample)
        class_shares, level_shares = _fitted(table, likelihoods[sample], level_shares)
        prior = table.everywhere(class_shares)
        classes = _posterior(likelihoods @ (_MIXING @ level_shares).T * prior, faces)
        weights = classes[:, 2] * prior[:, 2] + 1e-12
        bias = bias if is_last else local_means(logs, weights, voxels)

    purity = _purity(table, order2.amplitudes(levels), weights, sample)
    if_white = likelihoods * (_MIXING @ level_shares)[2]
    if_white /= if_white.sum(axis=1, keepdims=True)
    # Order 4 shows a crossing whatever the contrast.
    seen = if_white[:, -1]
    clarity = order4.count * order4.of_bundle * levels**2 / order4.null / _CLEAR_ORDER_4**2
    if_white[:, -2] /= np.maximum(clarity, 1)
    hidden = if_white[:, :-1] @ _HIDDEN
    white, filled = classes[:, 2], (seen + hidden) * purity
    # The contrast may vouch for fibres, but not rule them out: a hole cuts a tract.
    alone = (likelihoods * (prior.mean(axis=0) @ level_shares))[:, :-1]
    empty = np.minimum(classes[:, 0], alone[:, 0] / alone.sum(axis=1))
    crossing = white * (seen + hidden * purity) * _ambiguity(inputs, snr)
    return TissuePrior(1 - empty, white, prior[:, 2], crossing, filled)


def _ambiguity(inputs: FitInputs, snr: np.ndarray) -> np.ndarray:
    """The likelihood ratio of taking half a voxel of grey matter for white matter and CSF, by the
    shells' means. It is 1 on one shell. Where it is small, the signal needs no prior's help."""
    white, grey, fluid = inputs.design.matrix(0)[: inputs.design.shell_count].T / np.sqrt(4 * np.pi)
    others = np.column_stack([white, fluid])
    gap = np.linalg.norm(grey - others @ np.linalg.lstsq(others, grey)[0])
    return np.exp(-((np.float32(gap / 2) * snr) ** 2) / 2)


def _likelihoods(order2: Energy, order4: Energy, levels: np.ndarray) -> np.ndarray:
    """p(e | k) up to a factor (voxels, k), where white matter's b=0 signal would be `levels`."""
    full, faint = levels[:, None] ** 2, _FAINT_OVER_NULL / order2.of_bundle * order2.null[:, None]
    powers = np.hstack([0 * faint, faint, faint + full * _LEVELS**2])
    logs = order2.log_likelihoods(order2.of_bundle * powers)
    logs += order4.log_likelihoods(order4.of_bundle / 4 * powers)
    crossing = order2.log_likelihoods(order2.of_bundle * full * _CROSSING_ORDER_2**2)
    crossing += order4.log_likelihoods(order4.of_bundle * full * _CROSSING_ORDER_4**2)
    crossing = np.logaddexp.reduce(crossing, axis=1) - np.log(np.float32(crossing.shape[1]))
    # No voxel's anisotropy rules a level out altogether.
    return posterior(np.column_stack([logs, crossing]), np.ones(logs.shape[1] + 1)) + 1e-6


def _fitted(
    table: ContrastTable, likelihoods: np.ndarray, level_shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """π for each of the `table`'s cells, and T, by EM from flat π and these `level_shares`."""
    prior, crossings = np.ones((len(likelihoods), 3), np.float32), level_shares[2, -1]
    for _ in range(_ITERATIONS):
        by_class = likelihoods @ (_MIXING @ level_shares).T
        ratios = prior / np.einsum("vz,vz->v", by_class, prior)[:, None]
        class_shares = table.regress(by_class * ratios + 1e-4)
        prior = table.at_sample(class_shares)
        level_shares = level_shares * ((ratios @ _MIXING).T @ likelihoods + 1) + 1e-12
        level_shares[:, -1] = 0
        level_shares *= (_FIRST_LEVEL_SHARES > 0) / level_shares.sum(axis=1, keepdims=True)
        level_shares[2] *= 1 - crossings
        level_shares[2, -1] = crossings
    return class_shares, level_shares


def _posterior(products: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The classes' probabilities, after one mean-field step of an Ising model on white matter."""
    white = products[:, 2] / products.sum(axis=1)
    products[:, 2] *= np.exp(_COUPLING * sum(2 * white[rows] - 1 for rows in faces.T))
    return products / products.sum(axis=1, keepdims=True)


def _purity(
    table: ContrastTable, amplitudes: np.ndarray, weights: np.ndarray, sample: slice
) -> np.ndarray:
    """From 0 to 1. Voxels that have lost fibres, or hold some grey matter, have a contrast at which
    the mean anisotropy is lower than white matter's."""
    usual = table.everywhere(table.regress(amplitudes[sample, None]))[:, 0] + 1e-6
    pure = np.quantile(
        usual[sample], _PURE_QUANTILE, weights=weights[sample], method="inverted_cdf"
    )
    return np.minimum(usual / pure, 1) ** _PURITY_POWER
