"""The linear model from an FOD and isotropic tissues to the signal."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import Response, Responses, zonal_transform
from narm_cli.sphere import harmonics

# Shell means and fitted directions that the other columns span to this share add nothing.
_RANK_TOLERANCE = 1e-6
# Without shells, the isotropic coordinates hold every exponential decay to about this share.
_DECAY_TOLERANCE = 1e-3
_LEAST_ATTENUATION = 1e-4


@dataclass(frozen=True, eq=False)
class Design:
    """The model in the few coordinates of a signal that it can tell anything from.

    Smoothing is linear, so it runs on `signal @ analysis`, however many volumes there are.

    Attributes:
        basis: Orthonormal columns (volumes, coordinates). The first `shell_count` are the
            `isotropic_basis`; the others span the FOD's anisotropic signal.
        fibres: From SH coefficients up to the fitted SH order to coordinates.
        tissues: From the fractions of grey matter and CSF, if they are fitted, to coordinates.
        weights: The factor on each volume, which gives all the same error. `basis` is for signals
            after that.
    """

    basis: np.ndarray
    fibres: np.ndarray
    tissues: np.ndarray
    shell_count: int
    weights: np.ndarray

    @property
    def analysis(self) -> np.ndarray:
        """The float32 matrix (volumes, coordinates) from a signal to its coordinates."""
        return (self.basis * self.weights[:, None]).astype(np.float32)

    @property
    def synthesis(self) -> np.ndarray:
        """The float32 matrix (coordinates, volumes) back to a signal."""
        return (self.basis / self.weights[:, None]).astype(np.float32).T

    @property
    def lmax(self) -> int:
        """The SH order at which the data term is cut."""
        return harmonics.lmax_of(self.fibres.shape[1]) or 0

    @property
    def bands(self) -> list[slice]:
        """The isotropic coordinates, and then those that are mostly of order 2, 4, and so on."""
        ends = [self.shell_count + harmonics.coefficient_count(n) - 1 for n in range(0, 15, 2)]
        ends = sorted({0, *np.minimum(ends, self.basis.shape[1]).tolist()})
        return [slice(*pair) for pair in pairwise(ends)]

    def matrix(self, fod_lmax: int) -> np.ndarray:
        """The design for an FOD of order `fod_lmax`, followed by the tissues."""
        return np.hstack([harmonics.with_lmax(self.fibres, fod_lmax), self.tissues])


def build_design(
    gradients: GradientTable,
    responses: Responses,
    lmax: int,
    *,
    per_b0: bool,
    weights: np.ndarray | None = None,
    empty: np.ndarray | None = None,
) -> Design:
    """The design for `responses` with a b=0 row and, if `gradients` has shells, a row for each.

    With `per_b0` each response is divided by its own b=0 signal, and otherwise all by the white
    matter's. The b=0 volumes are fitted only together with tissues. `empty` has orthonormal
    combinations of the volumes that preprocessing took out of the signal, and so out of the model.
    """
    order = harmonics.orders(lmax)
    zonal = at_b_values(responses.wm, gradients, lmax)[:, order // 2] / responses.wm.s0
    fibres = (
        harmonics.basis(gradients.directions, lmax) * zonal * np.sqrt(4 * np.pi / (2 * order + 1))
    )
    isotropic = [r for r in (responses.gm, responses.csf) if r is not None]
    tissues = np.zeros((len(gradients), len(isotropic)))
    for column, response in zip(tissues.T, isotropic, strict=True):
        # In the units of f_00, so that the solver sees fractions of like size.
        column[:] = at_b_values(response, gradients, 0)[:, 0]
        column /= (response if per_b0 else responses.wm).s0
    if not isotropic:
        fibres[gradients.is_b0] = 0

    if empty is not None and empty.size:
        fibres -= empty @ (empty.T @ fibres)

    means = isotropic_basis(gradients)
    if weights is None or (weights == 1).all():
        weights = np.ones(len(gradients))
    else:
        fibres, tissues = fibres * weights[:, None], tissues * weights[:, None]
        means, triangle = np.linalg.qr(means * weights[:, None])
        means *= np.sign(np.diag(triangle))
    anisotropic = fibres[:, 1:] - means @ (means.T @ fibres[:, 1:])
    left, singular, _ = np.linalg.svd(anisotropic, full_matrices=False)
    basis = np.hstack([means, left[:, singular > _RANK_TOLERANCE * singular[0]]])
    return Design(basis, basis.T @ fibres, basis.T @ tissues, means.shape[1], weights)


def isotropic_basis(gradients: GradientTable) -> np.ndarray:
    """Orthonormal columns (volumes, count) for signals that depend on b alone, b=0's mean first.

    The others are the shells' means or, without shells, a few smooth functions of b. A mean for
    each b-value would there swallow much of what the directions tell.
    """
    means = np.eye(len(gradients.shells))[gradients.shell_of]
    means /= np.sqrt(means.sum(axis=0))
    if gradients.has_shells:
        return means
    b_values = gradients.b_values
    rates = np.r_[0, np.geomspace(0.1, 30, 24)] / b_values.max()
    decays = np.exp(-np.outer(b_values, rates)) * ~gradients.is_b0[:, None]
    left, singular, _ = np.linalg.svd(decays, full_matrices=False)
    smooth = left[:, singular > _DECAY_TOLERANCE * singular[0]]
    return np.hstack([means[:, :1], smooth * np.sign(smooth[np.argmax(b_values)])])


def at_b_values(response: Response, gradients: GradientTable, lmax: int) -> np.ndarray:
    """Zonal coefficients (volumes, orders) at each volume's own b-value.

    Within a shell, the signal is taken to fall exponentially from b=0 through the shell's row.
    Without shells it does so from each row to the next, and from b=0 through the last.
    """
    count = max(response.coefficients.shape[1], lmax // 2 + 1)
    rows = np.pad(response.coefficients, [(0, 0), (0, count - response.coefficients.shape[1])])
    b_values = gradients.b_values * ~gradients.is_b0
    if gradients.has_shells:
        knots, upper = gradients.shells, gradients.shell_of
        lower = np.zeros_like(upper)
    else:
        assert response.b_values is not None
        knots = response.b_values
        upper = np.minimum(np.searchsorted(knots, b_values), len(knots) - 1)
        lower = np.where(b_values > knots[-1], 0, np.maximum(upper - 1, 0))
    knots = np.r_[0, knots[1:]]
    share = ((b_values - knots[lower]) / np.maximum(knots[upper] - knots[lower], 1))[:, None]

    to_values, to_coefficients = zonal_transform(2 * (count - 1))
    attenuation = np.maximum(rows @ to_values / response.s0, _LEAST_ATTENUATION)
    between = attenuation[lower] ** (1 - share) * attenuation[upper] ** share
    # What the lower limit cut off a row that rings below zero is put back.
    nearest = np.where(share[:, 0] < 0.5, lower, upper)
    rows = rows[nearest] + response.s0 * (between - attenuation[nearest]) @ to_coefficients
    return rows[:, : lmax // 2 + 1]
