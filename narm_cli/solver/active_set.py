"""Many small non-negative least-squares problems, by Lawson and Hanson's active-set method.

Each voxel is fitted with a series of like dictionaries, and starts each from the last one's atoms.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.runtime.jit import kernel

# An atom's number is kept in so many of the lowest bits of its gradient.
_INDEX_MASK = 1023


@dataclass(frozen=True, eq=False)
class SparseFits:
    """For each voxel and dictionary: the residual sum of `squares`, and the `sizes` of the sets of
    atoms in use, which are the fit's degrees of freedom."""

    squares: np.ndarray
    sizes: np.ndarray


class Dictionaries:
    """Minimise ½‖y − Xa‖² + μ·costsᵀa over a ≥ 0, for each X in `atoms` (count, rows, atoms)."""

    def __init__(self, atoms: np.ndarray, costs: np.ndarray) -> None:
        norms = np.maximum(np.linalg.norm(atoms, axis=1), 1e-30)
        units = atoms / norms[:, None]
        self._atoms = np.hstack(list(units))
        self._grams, self._costs = units.mT @ units, costs / norms

    def fit(self, signals: np.ndarray, penalties: np.ndarray, least_gain: float) -> SparseFits:
        """Fit each row of `signals` with its own μ, on the calling thread.

        A fit ends when the next atom would lower twice its objective by under `least_gain`.
        """
        signals = signals.astype(np.float64)
        products = (signals @ self._atoms).reshape(len(signals), *self._costs.shape)
        explained, sizes = np.empty((2, *products.shape[:2]))
        most = signals.shape[1] + 1
        scratch = (np.empty(most, np.intp), np.empty((most, most)), np.empty((4, most)))
        problem = (self._grams, self._costs, float(least_gain))
        _fit(problem, products, penalties.astype(np.float64), scratch, explained, sizes)
        return SparseFits(np.sum(signals**2, axis=1, keepdims=True) - explained, sizes)


@kernel
def _fit(
    problem: tuple[np.ndarray, np.ndarray, float],
    products: np.ndarray,
    penalties: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    explained: np.ndarray,
    sizes: np.ndarray,
) -> None:
    grams, costs, least_gain = problem
    active, factor, vectors = scratch
    fractions, whitened, target, inverse = vectors[0], vectors[1], vectors[2], vectors[3]
    atoms = products.shape[2]
    gradient = np.empty(atoms)
    bits = gradient.view(np.int64)
    for voxel in range(len(products)):
        size = 0
        for which in range(len(grams)):
            gram, slopes = grams[which], products[voxel, which]
            for atom in range(atoms):
                slopes[atom] -= penalties[voxel] * costs[which, atom]
            # The rows of the Cholesky `factor` that hold for the present atoms.
            valid, entering = 0, False
            for _ in range(8 * len(active)):
                for row in range(valid, size):
                    atom = active[row]
                    rest, slope = 1.0, slopes[atom]
                    for column in range(row):
                        entry = gram[atom, active[column]]
                        for k in range(column):
                            entry -= factor[row, k] * factor[column, k]
                        entry *= inverse[column]
                        factor[row, column] = entry
                        rest -= entry * entry
                        slope -= entry * whitened[column]
                    inverse[row] = 1 / np.sqrt(max(rest, 1e-12))
                    whitened[row] = slope * inverse[row]
                valid = size
                if entering and not whitened[size - 1] ** 2 > least_gain:
                    size -= 1
                    break
                entering = False

                # Move towards the optimum on these atoms, as far as all fractions stay positive.
                step, leaving = 1.0, -1
                for row in range(size):
                    target[row] = whitened[row]
                for row in range(size - 1, -1, -1):
                    value = target[row] * inverse[row]
                    target[row] = value
                    for column in range(row):
                        target[column] -= factor[row, column] * value
                    if value < 0 and fractions[row] < step * (fractions[row] - value):
                        step, leaving = fractions[row] / (fractions[row] - value), row
                for row in range(size):
                    fractions[row] += step * (target[row] - fractions[row])
                if leaving >= 0:
                    size, valid = size - 1, leaving
                    for row in range(leaving, size):
                        active[row], fractions[row] = active[row + 1], fractions[row + 1]
                    continue

                for atom in range(atoms):
                    gradient[atom] = slopes[atom]
                for row in range(size):
                    fraction, used = fractions[row], active[row]
                    for atom in range(atoms):
                        gradient[atom] -= fraction * gram[used, atom]
                # Positive numbers sort as their bits do, and a maximum of integers is vectorised.
                best = 0
                for atom in range(atoms):
                    best = max(best, bits[atom] & ~_INDEX_MASK | atom)
                best &= _INDEX_MASK
                if size == len(active) or not gradient[best] > 1e-7:
                    break
                active[size], fractions[size], entering = best, 0, True
                size += 1
            total = 0.0
            for row in range(size):
                cost = penalties[voxel] * costs[which, active[row]]
                total += whitened[row] ** 2 + 2 * cost * fractions[row]
            explained[voxel, which], sizes[voxel, which] = total, size
