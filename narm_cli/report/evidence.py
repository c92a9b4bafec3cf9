"""The pictures that show a bad scan at a glance: its b=0 image, its motion and its residual."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from narm_cli.model.voxels import Voxels
from narm_cli.report import maps
from narm_cli.report.canvas import ACCENT, new_figure
from narm_cli.report.planes import Plane

# How much is shown around the mask, as a share of its longest side.
_MARGIN = 0.08
_OUTLINE = "#ff4438"


def b0_map(planes: Sequence[Plane], b0: np.ndarray) -> Figure:
    """The image `b0` (X, Y, Z) in and around the `planes`, with the outline of their mask."""
    mask = planes[0].voxels
    box = _box_around(mask)
    levels = (mask.coordinates[plane.rows.max(), plane.normal] for plane in planes)
    wider = [Plane.at(box, plane.normal, at) for plane, at in zip(planes, levels, strict=True)]
    values = np.nan_to_num(b0, posinf=0, neginf=0)
    brightest = max(float(np.quantile(box.take(values), 0.999)), 1e-30)
    # The power shows the scalp and white matter beside the far brighter fluid.
    greys, inside = np.clip(box.take(values) / brightest, 0, 1) ** 0.7, box.take(mask.mask)
    figure, panels = maps.panels_for(wider)
    for plane, axes in zip(wider, panels, strict=True):
        maps.paint(axes, plane, np.repeat(plane.picture(greys)[..., None], 3, axis=2))
        edges = _outline(inside[plane.rows]) * plane.sides
        axes.add_collection(LineCollection(list(edges), colors=_OUTLINE, linewidths=0.9))
    return figure


def volume_chart(label: str, pairs: Sequence[tuple[int, float]], least: float) -> Figure:
    """Each volume's value, on an axis that reaches at `least` so far."""
    figure, (volumes, values) = new_figure(2.0), zip(*pairs, strict=True)
    axes = figure.subplots()
    axes.plot(volumes, values, ".-", color=ACCENT, linewidth=0.6, clip_on=False)
    top = np.nanmax([1.1 * np.max(values), least])
    axes.set(xlabel="volume (from 0)", ylabel=label, ylim=(0, top), xmargin=0.01)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _box_around(voxels: Voxels) -> Voxels:
    sides, places = np.linalg.norm(voxels.affine[:3, :3], axis=0), np.array(voxels.index)
    margins = np.ceil(_MARGIN * np.max(np.ptp(places, axis=1) * sides) / sides).astype(int)
    starts, ends = np.maximum(places.min(axis=1) - margins, 0), places.max(axis=1) + margins + 1
    box = np.zeros(voxels.shape, bool)
    box[tuple(map(slice, starts, ends))] = True
    return Voxels(box, voxels.affine)


def _outline(inside: np.ndarray) -> np.ndarray:
    """The sides (n, 2, 2) that part a picture's pixels `inside` from the rest."""
    sides = []
    for axis, along in ((0, (0, 1)), (1, (1, 0))):
        starts = np.argwhere(np.diff(inside, axis=axis, prepend=False, append=False))
        sides.append(np.stack([starts, starts + along], axis=1))
    return np.concatenate(sides)
