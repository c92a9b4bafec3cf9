"""The linear model from an FOD and isotropic tissues to the signal."""

from dataclasses import dataclass

import numpy as np

from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import Response, Responses, zonal_transform
from narm_cli.sphere import harmonics

# Shell means and fitted directions that the other columns span to this share add nothing.
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Design:
    """The model in the few coordinates of a signal that it can tell anything from.

    Pooling is linear, so it runs on `signal @ basis`, however many volumes there are.

    Attributes:
        basis: Orthonormal columns (volumes, coordinates). The first `shell_count` give the
            shells' means, b=0 first; the others span the FOD's anisotropic signal.
        fibres: From SH coefficients up to the fitted degree to coordinates.
        tissues: From the amounts of grey matter and CSF, if they are fitted, to coordinates.
    """

    basis: np.ndarray
    fibres: np.ndarray
    tissues: np.ndarray
    shell_count: int

    @property
    def lmax(self) -> int:
        """The degree at which the data term is cut."""
        return harmonics.degree_of(self.fibres.shape[1]) or 0

    def matrix(self, fod_lmax: int) -> np.ndarray:
        """The design for an FOD of degree `fod_lmax`, followed by the tissues."""
        return np.hstack([harmonics.with_degree(self.fibres, fod_lmax), self.tissues])


def build_design(
    gradients: GradientTable, responses: Responses, lmax: int, *, per_b0: bool
) -> Design:
    """The design for `responses` that have one row for each shell of `gradients`.

    With `per_b0` each response is divided by its own b=0 signal, and otherwise all by the white
    matter's. The b=0 volumes are fitted only together with tissues.
    """
    degree = harmonics.degrees(lmax)
    zonal = _at_each_volume(responses.wm, gradients, lmax)[:, degree // 2] / responses.wm.s0
    fibres = (
        harmonics.basis(gradients.directions, lmax) * zonal * np.sqrt(4 * np.pi / (2 * degree + 1))
    )
    isotropic = [r for r in (responses.gm, responses.csf) if r is not None]
    tissues = np.zeros((len(gradients), len(isotropic)))
    for column, response in zip(tissues.T, isotropic, strict=True):
        # In the units of f_00, so that the solver sees amounts of like size.
        column[:] = _at_each_volume(response, gradients, 0)[:, 0]
        column /= (response if per_b0 else responses.wm).s0
    if not isotropic:
        fibres[gradients.is_b0] = 0

    means = np.eye(len(gradients.shells))[gradients.shell_of]
    means /= np.sqrt(means.sum(axis=0))
    anisotropic = fibres[:, 1:] - means @ (means.T @ fibres[:, 1:])
    left, singular, _ = np.linalg.svd(anisotropic, full_matrices=False)
    basis = np.hstack([means, left[:, singular > _RANK_TOLERANCE * singular[0]]])
    return Design(basis, basis.T @ fibres, basis.T @ tissues, means.shape[1])


def _at_each_volume(response: Response, gradients: GradientTable, lmax: int) -> np.ndarray:
    """Zonal coefficients (volumes, degrees) at each volume's own b-value.

    Within a shell, the signal is taken to fall exponentially from b=0 through the shell's row.
    """
    count = max(response.coefficients.shape[1], lmax // 2 + 1)
    rows = np.pad(response.coefficients, [(0, 0), (0, count - response.coefficients.shape[1])])
    rows = rows[gradients.shell_of]
    to_values, to_coefficients = zonal_transform(2 * (count - 1))
    attenuation = np.maximum(rows @ to_values / response.s0, 1e-4)
    nominal = np.maximum(gradients.shells[gradients.shell_of], 1)
    power = np.where(gradients.is_b0, 1, gradients.b_values / nominal)[:, None]
    rows = rows + response.s0 * (attenuation**power - attenuation) @ to_coefficients
    return rows[:, : lmax // 2 + 1]
