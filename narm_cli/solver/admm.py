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
# ρ changes only how fast ADMM converges. It is fixed after a while, so that it surely does.
_ADAPTIVE_ITERATIONS = 60
_RHO_PER_GRADIENT = 0.8
_RHO_PER_PENALTY = 150.0
# A voxel equal to the response has a squared norm of about 100. This lets an empty one converge.
_LEAST_SIZE = 1e-3

_LANE_ROWS = 5
_CHANGE, _THRESHOLD, _OLD_THRESHOLD, _NEEDLET_GROWTH, _GRID_GROWTH = range(_LANE_ROWS)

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

    least_rho: float

    @property
    def state_size(self) -> int:
        """The rows of both splits, followed by the λ/ρ and the ρ that they are scaled for."""
        return 4 * (len(self.penalty_weights) + self.grid_orbits) + 2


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
    lane: np.ndarray
    """Single numbers: see `_CHANGE` and the rows after it."""


def run(
    ops: Operators,
    voxels: tuple[np.ndarray, np.ndarray, np.ndarray],
    limits: tuple[float, int],
    states: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each row of `voxels` = (projected signals, λ, first ρ), all float32.

    `limits` is (relative tolerance, most iterations). `states` holds the start and receives the
    end, unless it has no rows. Returns the solutions and the iterations that each took, negated
    where they ran out.
    """
    size, rank, count = len(ops.damping), len(ops.curvature), len(voxels[0])
    splits = (ops.state_size, 4 * len(ops.penalty_weights), 4 * ops.grid_orbits)
    scratch = _Scratch(*map(columns, (*splits, size, size, size, rank, rank, rank, _LANE_ROWS)))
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
    signals, penalties, first_rhos = voxels
    tolerance, most_iterations = limits
    states, solutions, iterations, occupants = outputs
    state, last = scratch.state, states.shape[1] - 1
    waiting, busy = 0, 0
    while busy > 0 or waiting < len(signals):
        for lane in range(WIDTH):
            if occupants[lane] < 0 and waiting < len(signals):
                _admit(scratch, lane, signals[waiting], states, waiting)
                rho = state[last, lane] if state[last, lane] > 0 else first_rhos[waiting]
                _set_rho(ops, scratch, lane, last, penalties[waiting], float(rho))
                occupants[lane], waiting, busy = waiting, waiting + 1, busy + 1

        _rescale_duals(ops, scratch)
        _update_splits(ops, scratch, 0.0)  # A step of zero only renews the targets.
        for _ in range(ITERATIONS_PER_CHECK):
            _fit_data(ops, scratch)
            _update_splits(ops, scratch, _RELAXATION)

        for lane in range(WIDTH):
            voxel = occupants[lane]
            if voxel < 0:
                continue
            iterations[voxel] += ITERATIONS_PER_CHECK
            size, gradient = _LEAST_SIZE, 0.0
            for k in range(solutions.shape[1]):
                solutions[voxel, k] = scratch.x[k, lane]
                size += scratch.x[k, lane] ** 2 / ops.damping[k]
                gradient += (scratch.correction[k, lane] / ops.damping[k]) ** 2
            if scratch.lane[_CHANGE, lane] > tolerance * tolerance * size:
                if iterations[voxel] < most_iterations:
                    if iterations[voxel] <= _ADAPTIVE_ITERATIONS:
                        rho = _better_rho(state[last, lane], penalties[voxel], gradient, size)
                        _set_rho(ops, scratch, lane, last, penalties[voxel], rho)
                    continue
                iterations[voxel] = -iterations[voxel]
            for k in range(states.shape[1] if len(states) else 0):
                states[voxel, k] = state[k, lane]
            occupants[lane], busy = -1, busy - 1


@kernel
def _better_rho(rho: float, penalty: float, gradient: float, size: float) -> float:
    """A step towards the ρ that makes the scaled duals about as large as the solution.

    The duals balance λ and the data term's gradient. `gradient` is the squared norm of that
    over ρ, and `size` the solution's squared norm.
    """
    dual = max(_RHO_PER_GRADIENT * rho * np.sqrt(gradient), _RHO_PER_PENALTY * penalty)
    return min(max(dual / np.sqrt(size), rho / 4), rho * 4)


@kernel
def _admit(
    scratch: _Scratch, lane: int, signal: np.ndarray, states: np.ndarray, voxel: int
) -> None:
    for k in range(len(signal)):
        scratch.signal[k, lane] = signal[k]
    for k in range(states.shape[1]):
        scratch.state[k, lane] = states[voxel, k] if len(states) else 0
    # The last occupant may have left NaN, which a step of zero would not remove.
    for k in range(len(scratch.needlet_sums)):
        scratch.needlet_sums[k, lane] = 0
    for k in range(len(scratch.grid_sums)):
        scratch.grid_sums[k, lane] = 0


@kernel
def _set_rho(
    ops: Operators, scratch: _Scratch, lane: int, last: int, penalty: float, rho: float
) -> None:
    """Give a lane a new λ and ρ, and note how `_rescale_duals` must change its state to match."""
    old_threshold, old_rho = scratch.state[last - 1, lane], scratch.state[last, lane]
    rho = max(rho, ops.least_rho)
    threshold = penalty / rho
    scratch.state[last - 1, lane], scratch.state[last, lane] = threshold, rho
    scratch.lane[_THRESHOLD, lane], scratch.lane[_OLD_THRESHOLD, lane] = threshold, old_threshold
    scratch.lane[_NEEDLET_GROWTH, lane] = threshold / old_threshold - 1 if old_threshold > 0 else 0
    scratch.lane[_GRID_GROWTH, lane] = old_rho / rho - 1
    for k in range(len(ops.curvature)):
        scratch.gain[k, lane] = 1 / (ops.curvature[k] + rho)


@kernel
def _rescale_duals(ops: Operators, scratch: _Scratch) -> None:
    """The dual is the part of a needlet's state within the threshold, and of the grid's below 0."""
    state, zero, first = scratch.state, filled(0), 4 * len(ops.penalty_weights)
    for row in range(first):
        high = broadcast(ops.penalty_weights, row // 4) * load(scratch.lane, _OLD_THRESHOLD)
        dual = min(max(load(state, row), zero - high), high)
        store(state, row, load(state, row) + dual * load(scratch.lane, _NEEDLET_GROWTH))
    for row in range(first, first + 4 * ops.grid_orbits):
        dual = min(load(state, row), zero)
        store(state, row, load(state, row) + dual * load(scratch.lane, _GRID_GROWTH))
    store(scratch.lane, _NEEDLET_GROWTH, zero)
    store(scratch.lane, _GRID_GROWTH, zero)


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
        high = broadcast(ops.penalty_weights, orbit) * load(scratch.lane, _THRESHOLD)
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
    store(scratch.lane, _CHANGE, change)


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
