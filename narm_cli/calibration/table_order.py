"""A test of whether the gradient table's rows belong to the scan's volumes.

A signal is a smooth function of its gradient, however the table's axes are flipped or swapped. With
the rows in another order it is not. Only what nearby places share is judged, which leaves out the
noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.acquisition.registration import cell_size
from narm_cli.model.design import isotropic_basis
from narm_cli.model.gradients import GradientTable
from narm_cli.model.lattice import RowFinder
from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import Scan
from narm_cli.sphere import harmonics

# Sound scans explain over 0.8, and shuffled tables under 0.3.
LEAST_EXPLAINED = 0.7
# Another order is the right one if it leaves under this share of what the given one leaves.
_CLEARLY_LESS = 0.5
# What is left counts only beyond this many standard errors.
_ERRORS = 4
# In cells. Closer ones share the noise of an interpolated scan.
_LAG = 2
_FEWEST_PAIRS, _LEAST_FIBRES = 100, 0.3
# No log signal is taken to follow its gradient better than this.
_LEAST_ERROR = 0.005
# An SH order is fitted only if it leaves this many volumes to be tested.
_FEWEST_SPARE = 5

_ORDERS = {
    "each direction moved to the next weighted volume": lambda rows: np.roll(rows, 1, axis=0),
    "each direction moved to the weighted volume before": lambda rows: np.roll(rows, -1, axis=0),
    "the directions in reverse order": lambda rows: rows[::-1],
}


@dataclass(frozen=True)
class TableOrder:
    """The share of the signal's change between the volumes that the table has `explained`, beyond
    chance. `better` is the order that explains clearly more, in words, with its `better_share`."""

    explained: float
    better: str | None = None
    better_share: float = 0.0

    def mended(self, table: GradientTable) -> GradientTable | None:
        """The table in the better order. With rows missing, that order is not known."""
        if not self.better or len(table) != (table.image_volumes or len(table)):
            return None
        directions = table.directions.copy()
        directions[~table.is_b0] = _ORDERS[self.better](directions[~table.is_b0])
        return replace(table, directions=directions)


def table_order(scan: Scan) -> TableOrder | None:
    """None if the scan has too little anisotropy to show the order."""
    if (explained := _explainer(scan, -1)) is None:
        return None
    directions = scan.gradients.directions[~scan.gradients.is_b0]
    given = explained(directions)
    share, better = max((explained(turn(directions)), name) for name, turn in _ORDERS.items())
    if share > LEAST_EXPLAINED and 1 - share < _CLEARLY_LESS * (1 - given):
        return TableOrder(max(given, 0), better, share)
    return TableOrder(max(given, 0))


def unexplained(scan: Scan, tables: Sequence[GradientTable]) -> list[float]:
    """The share that each table leaves; empty if the scan cannot show. Each is raised by its
    error, so that their ratio is never one of noises."""
    explained = _explainer(scan, +1)
    return [1 - explained(table.directions[~table.is_b0]) for table in tables] if explained else []


def _explainer(scan: Scan, sign: int) -> Callable[[np.ndarray], float] | None:
    """From the weighted volumes' directions to the share that they explain. The error is added
    to what they leave, with this `sign`."""
    table, weighted = scan.gradients, ~scan.gradients.is_b0
    isotropic = _span(isotropic_basis(table)[weighted])
    if (shared := _shared_covariance(scan, isotropic)) is None:
        return None
    covariance, error = shared
    b_values = table.b_values[weighted]
    total, room = np.trace(covariance), len(isotropic) - isotropic.shape[1]
    # In any order, fibres put much of their signal in the five components of order 2. Noise that
    # neighbours share is spread over all.
    beyond = np.linalg.eigvalsh(covariance)[:-5].sum()
    if total < 4 * error or beyond * room > (1 - _LEAST_FIBRES) * total * (room - 5):
        return None

    def explained(directions: np.ndarray) -> float:
        shares = []
        for lmax in (2, 4, 6):
            span = _smooth_signals(directions, b_values / b_values.max(), lmax, isotropic)
            if (spare := room - span.shape[1]) >= _FEWEST_SPARE:
                left = total - np.trace(span.T @ covariance @ span)
                left += sign * error * np.sqrt(spare / room)
                shares.append(1 - max(left, 0) / total * room / spare)
        return float(max(shares, default=1))

    return explained


def _shared_covariance(scan: Scan, isotropic: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Between the log signals of nearby cells of tissue, and the allowance for its trace's error.

    Each volume's mean is taken off, so that its gain has no say.
    """
    factors, rows = cell_size(scan.voxels)[1], sample_of(len(scan.signal), 8000)
    finder, cell = (
        RowFinder(scan.voxels.coordinates, (_LAG + 1) * factors),
        np.argwhere(np.ones(factors)),
    )
    ends = [
        finder.at(rows[k::3], cell + _LAG * factors * np.eye(3, dtype=int)[k]) for k in range(3)
    ]
    pairs = np.array([np.vstack([finder.at(rows[k::3], cell) for k in range(3)]), np.vstack(ends)])
    pairs = pairs[:, (pairs >= 0).all(axis=(0, 2))]
    if pairs.shape[1] < _FEWEST_PAIRS:
        return None
    signal = sum(scan.signal[own] for own in np.moveaxis(pairs, 2, 0))
    signal = np.compress(~scan.gradients.is_b0, signal, axis=2).astype(np.float64)
    levels = signal.mean(axis=2, keepdims=True)
    tissue = (levels > max(np.quantile(levels, 0.75) / 2, 0)).all(axis=(0, 2))
    if tissue.sum() < _FEWEST_PAIRS:
        return None
    logs = np.log(np.maximum(signal[:, tissue] / levels[:, tissue], 0.05))
    logs -= logs.mean(axis=(0, 1))
    logs -= logs @ isotropic @ isotropic.T
    products = np.einsum("ij,ij->i", *logs)
    # The part of the error that is the noise's: how much the pairs' products would vary by chance.
    chance = np.mean((logs[0] - logs[1]) ** 2) / 2 * np.sqrt(logs.shape[2] / len(products))
    covariance = logs[0].T @ logs[1] / len(products)
    return (covariance + covariance.T) / 2, _ERRORS * chance + _LEAST_ERROR**2 * logs.shape[2]


def _smooth_signals(
    directions: np.ndarray, b_values: np.ndarray, lmax: int, isotropic: np.ndarray
) -> np.ndarray:
    """Orthonormal columns for log signals up to an SH order, which grow with b."""
    terms = harmonics.basis(directions, lmax)[:, 1:] * b_values[:, None]
    terms = np.c_[terms, terms[:, :5] * b_values[:, None]]
    return _span(terms - isotropic @ (isotropic.T @ terms))


def _span(columns: np.ndarray) -> np.ndarray:
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > 0.03 * singular[0]]
