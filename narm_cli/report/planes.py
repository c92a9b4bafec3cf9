"""Slices of a table of voxels, in the three planes nearest to the anatomical ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from narm_cli.model.voxels import Voxels
from narm_cli.report.canvas import WIDTH, new_figure

SAGITTAL, CORONAL, AXIAL = range(3)
TITLE_PAD = 17
"""In points: a title clears the letter above its panel."""

_NAMES = ("Sagittal", "Coronal", "Axial")
_ENDS = ("LR", "PA", "IS")
# In inches: the room for the letters around a panel, and for its title.
_MARGIN = 0.3
_TITLE = 0.25
_HEIGHTS = (1.2, 3.9)


@dataclass(frozen=True, eq=False)
class Plane:
    """A rectangle of a slice that lies across the axis `normal`.

    `rows` (across, up) holds row numbers of `voxels`, and -1 outside the mask. Both of its axes
    run towards R, A or S, so the subject's right is on the right.
    """

    voxels: Voxels
    normal: int
    rows: np.ndarray

    @classmethod
    def at(cls, voxels: Voxels, normal: int, level: int) -> "Plane":
        """The slice at the coordinate `level`, within the mask's bounding box."""
        places = np.delete(voxels.coordinates - voxels.coordinates.min(axis=0), normal, axis=1)
        inside = np.flatnonzero(voxels.coordinates[:, normal] == level)
        rows = np.full(places.max(axis=0) + 1, -1)
        rows[tuple(places[inside].T)] = inside
        return cls(voxels, normal, rows)

    @property
    def steps(self) -> np.ndarray:
        """The scanner-space steps (3, 2) in mm, across and up the picture."""
        return np.delete(self.voxels.steps, self.normal, axis=1)

    @property
    def sides(self) -> np.ndarray:
        """A voxel's width and height in mm."""
        return np.linalg.norm(self.steps, axis=0)

    @property
    def size(self) -> np.ndarray:
        """The picture's width and height in mm."""
        return self.sides * self.rows.shape

    @property
    def view(self) -> np.ndarray:
        """The rotation from scanner space to the picture's right, up and towards the viewer."""
        right = self.steps[:, 0] / self.sides[0]
        towards = np.cross(right, self.steps[:, 1])
        towards /= np.linalg.norm(towards)
        return np.array([right, np.cross(towards, right), towards])

    @property
    def title(self) -> str:
        """The plane's name, and the scanner coordinate of its middle."""
        shown = self.rows[self.rows >= 0]
        middle = self.voxels.affine @ [*(axis[shown].mean() for axis in self.voxels.index), 1]
        return f"{_NAMES[self.normal]}, {'xyz'[self.normal]} = {round(middle[self.normal])} mm"

    def picture(self, table: np.ndarray) -> np.ndarray:
        """The values (up, across, ...) of a table, with NaN outside the mask."""
        values = table[self.rows.T].astype(np.float32)
        values[self.rows.T < 0] = np.nan
        return values

    def frame(self, axes: Axes) -> None:
        """Fit `axes` to the plane, in mm, and letter its four sides."""
        width, height = self.size
        axes.set(xlim=(0, width), ylim=(0, height), aspect="equal")
        axes.set_title(self.title, pad=TITLE_PAD)
        axes.set_axis_off()
        letters = "".join(_ENDS[: self.normal] + _ENDS[self.normal + 1 :])
        for letter, side in zip(letters, [(-1, 0), (1, 0), (0, -1), (0, 1)], strict=True):
            axes.annotate(
                letter,
                ((1 + side[0]) / 2, (1 + side[1]) / 2),
                (7 * side[0], 7 * side[1]),
                xycoords="axes fraction",
                textcoords="offset points",
                ha="center",
                va="center_baseline",
                weight="bold",
            )


def central_planes(voxels: Voxels, weights: np.ndarray) -> list[Plane]:
    """The axial, coronal and sagittal slices that halve the rows' `weights`. None is empty."""
    levels = (np.cumsum(np.bincount(axis, weights + 1e-6)) for axis in voxels.coordinates.T)
    middle = [int(np.searchsorted(below, below[-1] / 2)) for below in levels]
    return [Plane.at(voxels, normal, middle[normal]) for normal in (AXIAL, CORONAL, SAGITTAL)]


def side_by_side(
    planes: Sequence[Plane], widths: Sequence[float], spare: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """A row of framed panels of these relative `widths`, with `spare` inches free on the right."""
    inches = np.divide(widths, sum(widths)) * (WIDTH - spare - 2 * _MARGIN * len(planes))
    shapes = [plane.size[1] / plane.size[0] for plane in planes]
    height = float(np.clip(max(inches * shapes), *_HEIGHTS))
    total = height + 2 * _MARGIN + _TITLE
    figure = new_figure(total, arranged=False)
    lefts = np.cumsum(inches + 2 * _MARGIN) - inches - _MARGIN
    panels = [
        figure.add_axes((left / WIDTH, _MARGIN / total, width / WIDTH, height / total))
        for left, width in zip(lefts, inches, strict=True)
    ]
    for plane, axes in zip(planes, panels, strict=True):
        plane.frame(axes)
    return figure, panels
