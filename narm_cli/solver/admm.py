"""The compiled ADMM iteration, on many voxels at once.

It is ADMM in Douglas–Rachford form, so each split needs one number per row: its state is the
sum of the split variable and its scaled dual. The change of the state holds the primal and the
dual residual together, and is what the stopping test measures.

Voxels run side by side in SIMD lanes, so every linear map is a float32 matrix product, and a
finished voxel hands its lane to the next. `problem.Problem` builds the matrices.
"""

from typing import NamedTuple

import numpy as np

from narm_cli.runtime.jit import kernel
from narm_cli.runtime.lanes import WIDTH, Lanes, broadcast, filled, load, store
from narm_cli.solver.tiles import Tiles, columns, multiply

ITERATIONS_PER_CHECK = 10
_RELAXATION = 1.7

Four = tuple[Lanes, Lanes, Lanes, Lanes]


class Operators(NamedTuple):
    """What all voxels share. The needlet and grid maps are folded: see `sphere.mirrors`."""

    to_needlets: Tiles
    from_needlets: Tiles
    to_grid: Tiles
    from_grid: Tiles
    to_data: Tiles
    from_data: Tiles
    penalty_weights: np.ndarray
    """The share of λ on each needlet orbit."""
    grid_orbits: int
    damping: np.ndarray
    """The inverse of the two splits' joint metric, which is diagonal."""
    curvature: np.ndarray
    """The diagonal of `to_data @ from_data`, which has nothing else."""

    @property
    def state_size(self) -> int:
        return 4 * (len(self.penalty_weights) + self.grid_orbits)


class _Scratch(NamedTuple):
    """One thread's working arrays, with a column for each lane."""

    state: np.ndarray
    needlet_sums: np.ndarray
    grid_sums: np.ndarray
    x: np.ndarray
    pull: np.ndarray
    correction: np.ndarray
    signal: np.ndarray
    gain: np.ndarray
    misfit: np.ndarray
    threshold: np.ndarray
    change: np.ndarray


def run(
    ops: Operators,
    voxels: tuple[np.ndarray, np.ndarray, np.ndarray],
    limits: tuple[float, int],
    states: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each row of `voxels` = (projected signals, thresholds λ/ρ, ρ), all float32.

    `limits` is (relative tolerance, most iterations). `states` holds the start and receives the
    end, unless it has no rows. Returns the solutions and the iterations that each took, negated
    where they ran out.
    """
    size, rank, count = len(ops.damping), len(ops.curvature), len(voxels[0])
    splits = (ops.state_size, 4 * len(ops.penalty_weights), 4 * ops.grid_orbits)
    scratch = _Scratch(*map(columns, (*splits, size, size, size, rank, rank, rank, 1, 1)))
    solutions, iterations = np.empty((count, size), np.float32), np.zeros(count, np.int32)
    _run(ops, scratch, voxels, limits, (states, solutions, iterations, np.full(WIDTH, -1)))
    return solutions, iterations


@kernel
def _run(
    ops: Operators,
    scratch: _Scratch,
    voxels: tuple[np.ndarray, np.ndarray, np.ndarray],
    limits: tuple[float, int],
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    signals, thresholds, rhos = voxels
    tolerance, most_iterations = limits
    states, solutions, iterations, occupants = outputs
    state, x = scratch.state, scratch.x
    waiting, busy = 0, 0
    while busy > 0 or waiting < len(signals):
        for lane in range(WIDTH):
            if occupants[lane] < 0 and waiting < len(signals):
                occupants[lane], scratch.threshold[0, lane] = waiting, thresholds[waiting]
                for k in range(signals.shape[1]):
                    scratch.signal[k, lane] = signals[waiting, k]
                    scratch.gain[k, lane] = 1 / (ops.curvature[k] + rhos[waiting])
                for k in range(states.shape[1]):
                    state[k, lane] = states[waiting, k] if len(states) else 0
                # The last occupant may have left NaN, which a step of zero would not remove.
                for k in range(len(scratch.needlet_sums)):
                    scratch.needlet_sums[k, lane] = 0
                for k in range(len(scratch.grid_sums)):
                    scratch.grid_sums[k, lane] = 0
                waiting, busy = waiting + 1, busy + 1

        _update_splits(ops, scratch, 0.0)  # A step of zero starts the new lanes off.
        for _ in range(ITERATIONS_PER_CHECK):
            _fit_data(ops, scratch)
            _update_splits(ops, scratch, _RELAXATION)

        for lane in range(WIDTH):
            voxel = occupants[lane]
            if voxel < 0:
                continue
            iterations[voxel] += ITERATIONS_PER_CHECK
            norm = 0.0
            for k in range(solutions.shape[1]):
                solutions[voxel, k] = x[k, lane]
                norm += x[k, lane] * x[k, lane] / ops.damping[k]
            if scratch.change[0, lane] > tolerance * tolerance * norm:
                if iterations[voxel] < most_iterations:
                    continue
                iterations[voxel] = -iterations[voxel]
            for k in range(states.shape[1] if len(states) else 0):
                states[voxel, k] = state[k, lane]
            occupants[lane], busy = -1, busy - 1


@kernel
def _fit_data(ops: Operators, scratch: _Scratch) -> None:
    """The least-squares step: the point nearest both splits' targets that explains the signal."""
    x, pull, misfit, correction = scratch.x, scratch.pull, scratch.misfit, scratch.correction
    multiply(ops.from_needlets, scratch.needlet_sums, pull)
    multiply(ops.from_grid, scratch.grid_sums, x)
    for k in range(len(ops.damping)):
        store(x, k, broadcast(ops.damping, k) * (load(pull, k) + load(x, k)))
    multiply(ops.to_data, x, misfit)
    for k in range(len(ops.curvature)):
        store(misfit, k, load(scratch.gain, k) * (load(scratch.signal, k) - load(misfit, k)))
    multiply(ops.from_data, misfit, correction)
    for k in range(len(ops.damping)):
        store(x, k, load(x, k) + load(correction, k))
        store(pull, k, load(x, k) - load(pull, k))
    multiply(ops.to_needlets, pull, scratch.needlet_sums)
    multiply(ops.to_grid, x, scratch.grid_sums)


@kernel
def _update_splits(ops: Operators, scratch: _Scratch, relaxation: float) -> None:
    """Move both states, and leave their reflections in the sums as the next targets."""
    state, step, zero = scratch.state, filled(relaxation), filled(0)
    change = zero

    sums, n = scratch.needlet_sums, len(ops.penalty_weights)
    for orbit in range(n):
        high = broadcast(ops.penalty_weights, orbit) * load(scratch.threshold, 0)
        low = zero - high
        a, b, c, d = _mix(_load_four(sums, orbit, n))
        p, q, r, s = _load_four(state, 4 * orbit, 1)
        a, b = a - min(max(p, low), high), b - min(max(q, low), high)
        c, d = c - min(max(r, low), high), d - min(max(s, low), high)
        change += a * a + b * b + c * c + d * d
        p, q, r, s = p + step * a, q + step * b, r + step * c, s + step * d
        _store_four(state, 4 * orbit, 1, (p, q, r, s))
        a, b = min(max(p, low), high), min(max(q, low), high)
        c, d = min(max(r, low), high), min(max(s, low), high)
        _store_four(sums, orbit, n, _mix((p - a - a, q - b - b, r - c - c, s - d - d)))

    sums, first, n = scratch.grid_sums, 4 * n, ops.grid_orbits
    for orbit in range(n):
        a, b, c, d = _mix(_load_four(sums, orbit, n))
        p, q, r, s = _load_four(state, first + 4 * orbit, 1)
        a, b, c, d = a - max(p, zero), b - max(q, zero), c - max(r, zero), d - max(s, zero)
        change += a * a + b * b + c * c + d * d
        p, q, r, s = p + step * a, q + step * b, r + step * c, s + step * d
        _store_four(state, first + 4 * orbit, 1, (p, q, r, s))
        _store_four(sums, orbit, n, _mix((abs(p), abs(q), abs(r), abs(s))))
    store(scratch.change, 0, change)


@kernel
def _mix(four: Four) -> Four:
    """Parity classes' partial sums to values at the four mirror images; its own transpose."""
    a, b, c, d = four
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel
def _load_four(array: np.ndarray, row: int, stride: int) -> Four:
    return (
        load(array, row),
        load(array, row + stride),
        load(array, row + 2 * stride),
        load(array, row + 3 * stride),
    )


@kernel
def _store_four(array: np.ndarray, row: int, stride: int, four: Four) -> None:
    store(array, row, four[0])
    store(array, row + stride, four[1])
    store(array, row + 2 * stride, four[2])
    store(array, row + 3 * stride, four[3])
