"""Each frame's pose, from coarse to fine.

A frame is a volume or, where the head moved within one, a packet of its alternate slices. Frames of
like contrast are compared with each other, and each such group with the next by its edges.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import median_filter

from narm_cli.calibration.acquisition.comparison import (
    UNKNOWN,
    Group,
    edge_step,
    edges_of,
    group_step,
)
from narm_cli.calibration.acquisition.images import Images, filtered, reduction
from narm_cli.calibration.acquisition.levels import THINNEST, Level
from narm_cli.calibration.acquisition.packets import Frames, find_frames
from narm_cli.calibration.acquisition.poses import POSE, RIGID, STRAIN, Geometry
from narm_cli.calibration.acquisition.series import CAUTION, CLEAR, Measured, shrink
from narm_cli.calibration.prediction import SignalPrior
from narm_cli.calibration.selection import like_volumes
from narm_cli.model.gradients import GradientTable
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.parallel import for_chunks

# Cells along the mask's longest side at the finest level: 3 mm in an adult's brain.
_CELLS = 55
# A mask of fewer voxels shows no pose.
_FEWEST_VOXELS = 300
# In cells: no pose is known better than this.
_LEAST_ERROR = 0.0075


@dataclass(frozen=True, eq=False)
class Motion:
    """What the registration found for each of the `frames`, against the first b=0 volume.

    Attributes:
        measured: Their poses (frames, 12) in the `geometry`, and zero where none shows.
        eddy: The part of those that is linear in the gradient.
        is_clear: Whether any frame has moved beyond doubt.
        error: The standard error of one pose, in mm.
        deep: The axes along which a movement could show.
        cell: The side of the finest level's cells, in mm.
    """

    frames: Frames
    geometry: Geometry
    measured: np.ndarray
    eddy: np.ndarray
    is_clear: bool
    error: float
    deep: np.ndarray
    cell: float

    @cached_property
    def poses(self) -> np.ndarray:
        """Those to undo. Resampling costs some sharpness, so it takes a clear movement."""
        return self.measured * self.is_clear

    @cached_property
    def matrices(self) -> np.ndarray:
        """For each frame, from a voxel of the head to where it was seen."""
        return self.geometry.in_voxels(self.poses)

    @cached_property
    def stretches(self) -> np.ndarray:
        """Each volume's. An image that is stretched is fainter by as much."""
        return self.frames.mean(np.linalg.det(self.matrices))

    def turns(self, steps: np.ndarray) -> np.ndarray:
        """Each volume's rotation (volumes, 3, 3) in scanner space, for a grid of these `steps`."""
        axes = steps / self.geometry.sides
        return axes @ self.geometry.rotations(self.frames.mean(self.poses)) @ np.linalg.inv(axes)

    def turned(self, table: GradientTable, steps: np.ndarray) -> GradientTable:
        """The gradients as the head saw them. The grid has these `steps` in scanner space."""
        if not self.poses.any():
            return table
        directions = np.einsum("vi,vij->vj", table.directions, self.turns(steps))
        lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-30)
        return replace(table, directions=directions / lengths)


def cell_size(voxels: Voxels) -> tuple[float, np.ndarray]:
    """The side in mm of the finest level's cells, and their number of voxels along each axis."""
    extent, sides = np.ptp(voxels.coordinates, axis=0) + 1, np.linalg.norm(voxels.steps, axis=0)
    cell = float(max(np.max(extent * sides) / _CELLS, sides.min()))
    return cell, np.clip(np.rint(cell / sides), 1, np.maximum(extent // THINNEST, 1)).astype(int)


def register(images: Images, prior: SignalPrior) -> Motion:
    extent, (cell, factors) = np.ptp(images.places, axis=0) + 1, cell_size(images.scan.voxels)
    deep = extent >= THINNEST
    deep &= deep.sum() > 1 and len(images.places) >= _FEWEST_VOXELS
    frames, finest = _finest_level(images, factors, deep)
    fit = _Fit(frames, prior, Geometry.of(images.places, images.sides), deep)
    if not deep.any():
        return Motion(frames, fit.geometry, fit.poses, fit.poses, False, np.inf, deep, cell)
    middle = finest.coarser()
    fit.update(middle.coarser(), is_rough=True, steps=12)
    # A head stays in its new place for a while, whereas contrast changes with the gradient.
    fit.poses = median_filter(fit.poses, (3, 1), mode="nearest")
    fit.update(middle, is_rough=False, steps=6)
    eddy, variances = fit.update(finest, is_rough=False, steps=4)
    is_clear = bool(np.mean(fit.poses[:, fit.free] ** 2 / variances, axis=1).max() > CLEAR**2)
    error = float(np.sqrt(variances.sum()))
    return Motion(frames, fit.geometry, fit.poses, eddy, is_clear, error, deep, cell)


def _finest_level(images: Images, factors: np.ndarray, deep: np.ndarray) -> tuple[Frames, Level]:
    matrices = list(map(reduction, images.known.shape, factors))
    inside = np.zeros(images.known.shape, np.float32)
    inside[tuple(images.places.T)] = 1
    known, inside = filtered(np.array([images.known, inside], np.float32), matrices)
    frames, reduced = find_frames(images, lambda image: filtered(image, matrices), bool(deep.all()))
    reduced /= np.abs(reduced[0]).mean() + np.float32(1e-30)
    return frames, Level(reduced, known, inside, factors, images.sides * factors)


class _Fit:
    """The `poses` (frames, 12) as the loop has them so far."""

    def __init__(
        self, frames: Frames, prior: SignalPrior, geometry: Geometry, deep: np.ndarray
    ) -> None:
        table = prior.table.select(frames.volumes)
        self.geometry, self.free = geometry, geometry.free(deep)
        self.poses, self.first = np.zeros((len(table), 12)), int(np.argmax(table.is_b0))
        self.gradients = table.directions * np.sqrt(table.b_values / table.b_values.max())[:, None]
        self.groups = [
            Group.of(own, replace(prior, table=table.select(own))) for own in like_volumes(table)
        ]

    def update(self, level: Level, is_rough: bool, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Iterate on a level until no pose moves, and keep the part of the poses that is real.
        Gives the part of that which follows the gradient, and the variances of one frame's."""
        free = self.free & (np.arange(12) < (RIGID if is_rough else POSE).stop)
        fields = self.geometry.fields(level.points * level.factors) * free[:, None, None]
        for _ in range(steps):
            changes, taken, within, between = self._step(level, fields, free)
            measured, self.poses = self.poses - changes, self.poses - taken
            self.poses[:, RIGID] -= self.poses[self.first, RIGID]
            if np.abs(taken).max() < level.sides.min() / 20:
                break
        errors, eddy = self._errors(within, between, level.sides), np.zeros(measured.shape)
        for own in (RIGID, STRAIN):
            self.poses[:, own], eddy[:, own] = shrink(
                measured, errors, own, self.gradients, own is RIGID
            )
        self.poses = (self.poses - self.poses[self.first]) * free
        variances = errors.variances[: len(within), free]
        return eddy * free, np.mean(variances, axis=0, where=variances < UNKNOWN)

    def _step(self, level: Level, fields: np.ndarray, free: np.ndarray) -> tuple:
        """The poses' changes, the part worth taking, and variances within and between groups."""
        matrices, cell = self.geometry.in_voxels(self.poses), level.sides.min()
        (changes, taken), edges, within, between = np.zeros((2, *self.poses.shape)), [], [], []
        for group in self.groups:
            departures, mean, counts = self._sampled(level, group, matrices)
            edges.append((edges_of(level, mean), counts * (level.core if level.is_finest else 1)))
            if len(group.frames) > 1:
                change, variances = group_step(level, group, departures, mean, fields, counts)
                doubt = variances[group.bands[0].stop :, free].sum() / len(variances)
                changes[group.frames], taken[group.frames] = (
                    change,
                    _beyond_doubt(change, doubt, cell),
                )
                within.append(variances)
        for later, ((fixed, a), (moving, b)) in enumerate(pairwise(edges), 1):
            change, variances = edge_step(level, moving, fixed, fields[RIGID], a * b)
            frames = np.concatenate([group.frames for group in self.groups[later:]])
            changes[frames, RIGID] += change
            taken[frames, RIGID] += _beyond_doubt(change, variances[free[RIGID]].sum(), cell)
            between.append(variances)
        return changes, taken, np.concatenate(within), np.array(between)

    def _sampled(
        self, level: Level, group: Group, matrices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frames' departures from their mean, that mean, and where most of them are known."""
        values = np.empty((len(group.frames), len(level.points)), np.float32)

        def sample(chunk: slice) -> None:
            for row, frame in enumerate(group.frames[chunk], chunk.start):
                scale = np.linalg.det(matrices[frame]) / group.levels[row]
                values[row] = level.sample(frame, matrices[frame]) * np.float32(scale)

        for_chunks(len(values), 4, sample, "registering the volumes")
        unknown = np.isnan(values)
        values[unknown], known = 0, np.float32(len(values)) - unknown.sum(axis=0, dtype=np.float32)
        mean = values.sum(axis=0) / np.maximum(known, 1)
        values -= mean
        values[unknown], counts = 0, known > len(values) / 2
        return values, mean, (counts & counts[level.faces].all(axis=0)).astype(np.float32)

    def _errors(self, within: np.ndarray, between: np.ndarray, sides: np.ndarray) -> Measured:
        """Those within the groups, and those of each group against all before it."""
        order = np.concatenate([group.frames for group in self.groups])
        ends, place = (
            np.cumsum([len(g.frames) for g in self.groups]),
            np.arange(len(order))[:, None],
        )
        before, own = place < ends[:-1], (ends[:-1] <= place) & (place < ends[1:])
        steps = before / ends[:-1] - own / np.diff(ends)
        squares = np.sum(steps**2, axis=0)
        vectors = np.c_[block_diag(*(g.vectors for g in self.groups)), steps / np.sqrt(squares)]
        # Unlike contrasts cannot show a strain, and thick slices blur their edges unequally. The
        # jackknife finds all of the edges' own error, so that needs no caution.
        links, least = np.full((len(squares), 12), UNKNOWN), _LEAST_ERROR * sides.min()
        links[:, RIGID] = (
            between + (5 * least * (sides.max() / sides.min()) ** 2) ** 2
        ) / CAUTION**2
        variances = np.r_[within + least**2, links / squares[:, None]]
        return Measured(vectors[np.argsort(order)], variances, 0 * variances)


def _beyond_doubt(steps: np.ndarray, variance: float, longest: float) -> np.ndarray:
    """A frame that followed steps within their own error would only wander with its contrast."""
    lengths = np.linalg.norm(steps, axis=-1) + 1e-20
    return steps * np.clip(1 - CAUTION * variance / lengths**2, 0, longest / lengths)[..., None]
