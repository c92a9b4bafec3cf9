"""Response functions: the signal of one tissue on each shell."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from narm_cli.sphere import harmonics

RESPONSE_LMAX = 12

_COSINES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@dataclass(frozen=True, eq=False)
class Response:
    """Zonal `coefficients` (shells, orders) r_l = ∫S·Y_l0 for l = 0, 2, …, in raw signal units.

    `b_values` names each row's shell, rising; it is None for a file that does not say. The b=0
    row may be missing. An isotropic tissue has one column. `eigenvalues` (along, across) in
    mm²/s and `voxel_count` record where an estimate came from. A response with `eigenvalues`
    and `any_shell` is a tensor that holds at every b-value.
    """

    coefficients: np.ndarray
    b_values: np.ndarray | None
    eigenvalues: tuple[float, float] | None = None
    voxel_count: int | None = None
    any_shell: bool = False
    name: str = "the response"

    @property
    def s0(self) -> float:
        """The b=0 signal, if the first row is that of b=0."""
        return float(self.coefficients[0, 0] / np.sqrt(4 * np.pi))


@dataclass(frozen=True, eq=False)
class Responses:
    """The single-fibre response, and those of grey matter and CSF where there are any."""

    wm: Response
    gm: Response | None = None
    csf: Response | None = None


def tensor_response(
    eigenvalues: tuple[float, float], s0: float, b_values: np.ndarray, lmax: int = RESPONSE_LMAX
) -> Response:
    """The response of an axially symmetric tensor with `eigenvalues` (along, across)."""
    along, across = eigenvalues
    signal = s0 * np.exp(-np.outer(b_values, across + (along - across) * _COSINES**2))
    coefficients = signal @ zonal_transform(lmax)[1]
    coefficients[np.asarray(b_values) == 0, 1:] = 0
    return Response(coefficients, np.asarray(b_values, dtype=np.float64), eigenvalues)


@cache
def zonal_transform(lmax: int = RESPONSE_LMAX) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from zonal coefficients to a profile over the polar angle, and back."""
    basis = harmonics.zonal_basis(_COSINES, lmax)
    return basis.T, 2 * np.pi * _WEIGHTS[:, None] * basis
