"""What the FODs leave unexplained in the corrected scan, by voxel and by volume."""

from dataclasses import dataclass

import numpy as np

from narm_cli.model.design import at_b_values, isotropic_basis
from narm_cli.model.gradients import match_shells
from narm_cli.model.scan import Scan
from narm_cli.report.contents import ReportContents
from narm_cli.sphere import harmonics

_LMAX = 8


@dataclass(frozen=True, eq=False)
class Residuals:
    """The `values` (rows, volumes) in units of the noise level, of the weighted `volumes`."""

    values: np.ndarray
    volumes: np.ndarray


def residuals(contents: ReportContents, rows: np.ndarray) -> Residuals | None:
    """None without the scan or a response for it. Rows that were not fitted are NaN.

    Each voxel's amount of fibres and its isotropic signal are refitted, so that the residual means
    the same for every method and every scale of FOD.
    """
    if contents.scan is None or contents.noise is None or contents.responses is None:
        return None
    if (scan := _as_fitted(contents, contents.scan, rows)) is None:
        return None
    table, order = scan.gradients, harmonics.orders(_LMAX)
    zonal = at_b_values(contents.responses.wm, table, _LMAX)[:, order // 2]
    design = harmonics.basis(table.directions, _LMAX) * zonal / np.sqrt(2 * order + 1)
    fibres = harmonics.with_lmax(contents.fod.coefficients[rows], _LMAX) @ design.T
    means = isotropic_basis(table)
    with np.errstate(all="ignore"):
        fibres, signal = (own - own @ means @ means.T for own in (fibres, scan.signal))
        amounts = np.sum(fibres * signal, axis=1) / (np.sum(fibres**2, axis=1) + 1e-30)
        left = (signal - np.maximum(amounts, 0)[:, None] * fibres) / contents.noise[rows, None]
    left[~np.isfinite(left).all(axis=1)] = np.nan
    return Residuals(left[:, ~table.is_b0], table.volume_numbers[~table.is_b0])


def _as_fitted(contents: ReportContents, scan: Scan, rows: np.ndarray) -> Scan | None:
    """The `rows` in the shells that were fitted; None if it is another scan."""
    assert contents.responses is not None
    table, shells = scan.gradients, contents.responses.wm.b_values
    if shells is None:
        return None
    fitted = np.array(contents.parameters.get("shells", shells), float)
    kept = (match_shells(table.shells, fitted) >= 0)[table.shell_of]
    table = table.select(kept)
    if table.is_b0.all() or (table.has_shells and len(table.shells) != len(shells)):
        return None
    return Scan(scan.signal[rows][:, kept], scan.voxels, table)
