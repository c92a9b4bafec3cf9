"""Charts of what was repaired: outliers by slice and volume, and the volumes' weights and gains."""

from collections.abc import Sequence

from matplotlib.collections import PatchCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from narm_cli.calibration.acquisition.records import Repairs
from narm_cli.model.scan import Scan
from narm_cli.report.canvas import ACCENT, new_figure


def slice_chart(repairs: Repairs, shape: tuple[int, ...], scan: Scan | None) -> Figure:
    """A cell for each damaged slice of an image of this `shape`, brighter the more it lost."""
    figure = new_figure(3.4)
    axes = figure.subplots()
    kinds = [
        (repairs.gaps, "share of voxels zero or NaN", ("#27406e", "#8fc1ff")),
        (repairs.dropouts, "share of signal lost", ("#7a2a12", ACCENT)),
    ]
    for slices, label, colours in kinds:
        if slices:
            cells = PatchCollection(
                [Rectangle((own.volume - 0.5, own.slice - 0.5), 1, 1) for own in slices],
                array=[own.share for own in slices],
                cmap=LinearSegmentedColormap.from_list(label, colours),
                clim=(0, 1),
            )
            axes.add_collection(cells)
            figure.colorbar(cells, label=label, pad=0.02)
    volumes = [own.volume for own in (*repairs.gaps, *repairs.dropouts)]
    last = max(*volumes, scan.gradients.volume_numbers[-1] if scan else 0)
    axes.set(xlabel="volume (from 0)", xlim=(-0.5, last + 0.5))
    axes.set(ylabel=f"slice across axis {'ijk'[repairs.slice_axis]} (from 0)")
    axes.set(ylim=(-0.5, shape[repairs.slice_axis] - 0.5))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure


def weight_chart(repairs: Repairs, excluded: Sequence[int]) -> Figure:
    """A bar for each volume in use, and a mark for each that narm or the user left out."""
    figure = new_figure(2.0)
    axes = figure.subplots()
    volumes, weights = zip(*repairs.weights, strict=True)
    colours = [ACCENT if volume in repairs.outliers else "#7d8794" for volume in volumes]
    axes.bar(volumes, weights, color=colours)
    for numbers, marker, label in (
        (repairs.left_out, "x", "left out"),
        (excluded, "o", "excluded"),
    ):
        if numbers:
            heights = [0.1] * len(numbers)
            axes.plot(numbers, heights, marker, color=ACCENT, fillstyle="none", label=label)
    if repairs.left_out or excluded:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes.set(xlabel="volume (from 0)", ylabel="weight", xmargin=0.01)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def gain_chart(repairs: Repairs) -> Figure:
    figure = new_figure(2.0)
    axes = figure.subplots()
    axes.plot(*zip(*repairs.gains, strict=True), ".", color=ACCENT)
    axes.set(xlabel="volume (from 0)", ylabel="gain")
    return figure
