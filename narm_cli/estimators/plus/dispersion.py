"""Each voxel's dispersion: the width w of its lobes, which damps order l by exp(−w·l(l+1)).

Sharp lobes fit any signal that broad ones do, but split a fan where the noise says. So a width's
log-likelihood is its best fit's χ², charged for the fit's degrees of freedom. The prior is fitted
to the scan, and neighbours' widths tend to be alike.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.plus.deconvolution import Deconvolver, l0_weights
from narm_cli.estimators.plus.mixtures import fitted_shares, posterior, sample_of
from narm_cli.estimators.plus.observations import Observations
from narm_cli.estimators.plus.settings import Settings
from narm_cli.estimators.plus.tissue_prior import TissuePrior
from narm_cli.model.lattice import RowFinder
from narm_cli.runtime.rows import for_rows
from narm_cli.solver.active_set import Dictionaries
from narm_cli.sphere import grids, harmonics

WIDTHS = np.array([-0.012, 0, 0.012, 0.026, 0.045, 0.07, 0.12, 0.2])
"""Those that are tried. The first is for fibres that are tighter than the response's."""

# The widest lobes that are fitted, in white matter and elsewhere. A wider one would merge the
# bundles that cross in it, and what it adds to a narrower one is nearly isotropic.
_WIDEST_WHITE, _WIDEST_GREY = 0.055, 0.07

# The charge on χ² for a degree of freedom, and the power of the likelihood that follows. That is
# under one since smoothing has given neighbours the same data.
_PARSIMONY, _TEMPERING = 2.9, 0.35
# Under noise alone, the sharpest fit leaves this share of the variance in each degree of freedom.
_USUAL_RESIDUAL = 2 / 3
# The misfit as a share of a fibre's order 4, over that at order 2.
_MISFIT_GROWTH = 2.5
# The share of the misfit that turns lobes.
_TURNING_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The `posterior` (voxels, widths) over `WIDTHS`, its `means`, the `widths` at which the lobes
    are fitted, and the scan's `prior`.

    `noise` is each voxel's standard error as its residual shows it. `misfits` are those that no
    residual shows, since they are the signal of other fibres than the true ones.
    """

    posterior: np.ndarray
    means: np.ndarray
    widths: np.ndarray
    prior: np.ndarray
    noise: np.ndarray
    misfits: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(self.noise, self.misfits)

    @property
    def turning_errors(self) -> np.ndarray:
        """The errors that turn lobes. Most of the misfit changes their size and width instead."""
        return np.hypot(self.noise, self.misfits * _TURNING_SHARE)

    @property
    def degrees(self) -> np.ndarray:
        """The root mean square angle between a lobe's fibres and its axis."""
        return np.degrees(2 * np.sqrt(np.maximum(self.means, 0)))


def dispersion_in(
    inputs: FitInputs,
    data: Observations,
    deconvolver: Deconvolver,
    tissues: TissuePrior,
    importance: np.ndarray,
    settings: Settings,
) -> Dispersion:
    """Voxels count in the prior by their `importance`. Those without fibres tell nothing.

    A width whose best fit has K atoms, in n coordinates, has the log-likelihood

        −½ · tempering · fibre probability · (χ² + parsimony · K·n / (n − K − 1)).
    """
    fibre_probability = tissues.shares
    logs, noise = np.zeros((len(fibre_probability), len(WIDTHS)), np.float32), data.noise.copy()
    order2 = data.signals[:, inputs.design.bands[1]]
    misfits = settings.misfit * np.sqrt(np.mean(order2**2, axis=1))
    # Widths differ in order 4, so it is the misfit there that blurs their likelihoods.
    gains = np.sum(
        harmonics.with_lmax(inputs.design.fibres[data.isotropic_count :], 4) ** 2, axis=0
    )
    at_order4 = _MISFIT_GROWTH * np.sqrt(gains[6:].mean() / gains[1:6].mean())
    count, dictionaries = _dictionaries(inputs, data.matrix)
    on_l0 = l0_weights(tissues) * deconvolver.penalties(data.noise) / data.noise

    def work(rows: np.ndarray) -> None:
        signals = data.signals[rows, :count] / data.noise[rows, None]
        fits = dictionaries.fit(signals, on_l0[rows], least_gain=0.1)
        squares, sizes = fits.squares[:, ::-1], fits.sizes[:, ::-1]
        # Motion and pulsation leave more in the sharpest fit than noise does.
        residual = squares[:, 0] / np.maximum(count - sizes[:, 0], 1)
        noise[rows] *= np.sqrt(np.maximum(residual / _USUAL_RESIDUAL, 1))
        variances = (noise[rows] ** 2 + (at_order4 * misfits[rows]) ** 2) / data.noise[rows] ** 2
        # As in Akaike's corrected criterion, the charge grows as a fit uses up the coordinates.
        charges = _PARSIMONY * sizes * count / np.maximum(count - sizes - 1, 1)
        deviances = squares / variances[:, None] + charges
        logs[rows] = -_TEMPERING * fibre_probability[rows, None] * deviances / 2

    for_rows(np.flatnonzero(fibre_probability), 512, work, "measuring dispersion")
    sample = sample_of(len(logs))
    prior = fitted_shares(logs[sample], importance[sample])
    shares = posterior(logs + _from_neighbours(logs, prior, inputs.scan.voxels.coordinates), prior)
    means, widths = shares @ WIDTHS, fitted_widths(shares, tissues.white)
    if settings.width is not None:
        means = widths = np.full(len(logs), settings.width, np.float32)
    return Dispersion(shares, means.astype(np.float32), widths, prior, noise, misfits)


def fitted_widths(shares: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The mean under `shares` (voxels, widths), with each width cut to the widest that is fitted.
    `white` is the probability of white matter."""
    in_white, in_grey = (shares @ np.minimum(WIDTHS, w) for w in (_WIDEST_WHITE, _WIDEST_GREY))
    return (in_grey + white * (in_white - in_grey)).astype(np.float32)


def _from_neighbours(logs: np.ndarray, prior: np.ndarray, places: np.ndarray) -> np.ndarray:
    """What its face neighbours' signals add to the log likelihood of each voxel's widths.

    A neighbour's width is less likely by e for each step of `WIDTHS` that it differs by. That
    bounds what any one of them can say, so an edge stays an edge.
    """
    steps = np.arange(len(WIDTHS))
    affinity = np.exp(-np.abs(steps - steps[:, None]))
    affinity /= prior @ affinity
    affinity /= (affinity @ prior)[:, None]
    messages = np.zeros((len(logs) + 1, len(WIDTHS)), np.float32)  # The extra row serves index -1.
    messages[:-1] = np.log(posterior(logs, prior) @ affinity.T.astype(np.float32))
    return sum((messages[rows] for rows in RowFinder(places, 1).faces(slice(None)).T), 0 * logs)


def _dictionaries(inputs: FitInputs, matrix: np.ndarray) -> tuple[int, Dictionaries]:
    """For each width, broadest first: the signals of lobes about 13° apart, and of the tissues.

    They have only the coordinates up to order 6, whose count comes first.
    """
    count, lmax = inputs.design.bands[:4][-1].stop, inputs.design.lmax
    spikes = harmonics.basis(grids.spiral(126), lmax).T
    fibres, tissues = matrix[:count, : len(spikes)], matrix[:count, -2:]
    blurs = harmonics.blur(WIDTHS[::-1], lmax)
    atoms = [np.hstack([fibres * blur @ spikes, tissues]) for blur in blurs]
    return count, Dictionaries(np.array(atoms), np.r_[spikes[0], 0, 0])
