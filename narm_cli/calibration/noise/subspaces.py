"""The combinations of volumes in which the noise is measured."""

from dataclasses import dataclass

import numpy as np

from narm_cli.model.design import isotropic_basis
from narm_cli.model.lattice import RowFinder
from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import SAMPLED_VOXELS, Scan, sample_signals
from narm_cli.sphere import harmonics

SURVEYED_VOXELS = 25_000
"""So many voxels show the noise of a scan as well as all do."""

# Above this, decomposing a full matrix of volumes by volumes would take most of a fit's time.
MANY_VOLUMES = 600
_FEWEST_VOXELS = 200
_MOST_QUIET = 8
# Noise gives neighbouring eigenvalues a ratio near 1, and anatomy one of up to about 10.
_GAP = 50.0
_UP_TO_ORDER_4 = 14
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Subspaces:
    """Orthonormal columns (volumes, n), all orthogonal to the shells' means.

    Attributes:
        order2, order4: The signal of those SH orders, in all shells at once.
        quiet: The noise subspace: beyond order 2, the combinations that vary least over the scan,
            which hold little but noise.
        empty: Those that hold not even noise, since the signal was rebuilt from a smaller basis.
    """

    order2: np.ndarray
    order4: np.ndarray
    quiet: np.ndarray
    empty: np.ndarray


def subspaces_of(scan: Scan) -> Subspaces | None:
    """None if the scan is too small to show any structure."""
    if len(scan.signal) < _FEWEST_VOXELS:
        return None
    table, sample = scan.gradients, sample_signals(scan).astype(np.float64)
    isotropic = isotropic_basis(table)
    heights = isotropic @ (isotropic.T @ sample.mean(axis=0)) * ~table.is_b0
    patterns = harmonics.basis(table.directions, 4)[:, 1:] * heights[:, None]
    rest = np.linalg.qr(np.hstack([isotropic, patterns]), "complete")[0][:, isotropic.shape[1] :]
    # b=0 varies with flow, and denoisers treat it apart.
    weighted = ~table.is_b0[:, None]
    empty = _empty(scan, _span(rest * weighted))
    others = _span((rest[:, 5:] - empty @ (empty.T @ rest[:, 5:])) * weighted)
    others = others @ np.linalg.eigh(np.atleast_2d(np.cov(sample @ others, rowvar=False)))[1]
    quiet = others[:, : np.clip(others.shape[1] // 3, 1, _MOST_QUIET)]
    return Subspaces(rest[:, :5], rest[:, 5:_UP_TO_ORDER_4], quiet, empty)


def surveyed_rows(scan: Scan, count: int = SURVEYED_VOXELS) -> np.ndarray:
    return sample_of(len(scan.signal), count)


def _span(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns for the directions that `columns` still mostly cover."""
    if len(columns) > MANY_VOLUMES:
        return _span_of_nearly_orthonormal(columns)
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > 0.5]


def _span_of_nearly_orthonormal(columns: np.ndarray) -> np.ndarray:
    """`_span` for columns that were orthonormal until a few directions were taken from them."""
    from scipy.linalg import lapack

    lost = np.eye(columns.shape[1]) - columns.T @ columns
    if lost.diagonal().max() <= _ROUNDING:
        return columns
    triangle, order, rank, _ = lapack.dpstrf(lost, tol=_ROUNDING, lower=1)
    turn = np.linalg.qr(np.tril(triangle[:, :rank])[np.argsort(order)], "complete")[0]
    left, singular, _ = np.linalg.svd(columns @ turn[:, :rank], full_matrices=False)
    return np.hstack([columns @ turn[:, rank:], left[:, singular > 0.5]])


def _empty(scan: Scan, span: np.ndarray) -> np.ndarray:
    """The directions in `span` below a gap in the eigenvalues of the differences between voxels.

    Each difference is scaled to unit length, so that noise counts as much as an edge does.
    """
    rows = surveyed_rows(scan, SAMPLED_VOXELS)
    others = RowFinder(scan.voxels.coordinates, 1).faces_or_self(rows).max(axis=1)
    steps = (scan.signal[rows] - scan.signal[others]) @ span
    lengths = np.linalg.norm(steps, axis=1)
    steps = steps[lengths > 0] / lengths[lengths > 0, None]
    if len(steps) < 2 * span.shape[1]:
        return span[:, :0]
    values, vectors = np.linalg.eigh(steps.T @ steps)
    # Rounding leaves eigenvalues of either sign.
    values = np.maximum(values, 1e-9 * values[-1])[: max(len(values) - _UP_TO_ORDER_4 + 1, 1)]
    gaps = np.flatnonzero(values[1:] > _GAP * values[:-1])
    count = gaps[-1] + 1 if len(gaps) else 0
    return span @ vectors[:, :count]
