"""The pictures of the accuracy benchmark."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from benchmarks.judges import scorecard
from benchmarks.judges.estimate import Estimate
from benchmarks.judges.measures import Measure, Trial
from benchmarks.judges.scorecard import Scorecard
from narm_cli.model.fod import Peaks
from narm_cli.report import canvas, glyphs
from narm_cli.report.planes import AXIAL, TITLE_PAD, Plane, side_by_side

_FAMILY_NAMES = {
    "fanned": "Fanned, tuning, ",
    "fanned-held-out": "Fanned, held out, ",
    "flat-fans-held-out": "Flat fans, held out, ",
    "anatomy": "Sharp, tuning, ",
    "held-out": "Sharp, held out, ",
    "repeats": "Repeats, ",
    "paper": "Paper's phantom, ",
    "bundles": "Tubes, ",
}
_AHEAD, _BEHIND = "#58c48b", "#f0524a"


def summary(path: Path, cards: Mapping[str, Sequence[Scorecard]], name: str) -> None:
    """The main angles, as a multiple of the best peer's."""
    bars = [
        (f"{_FAMILY_NAMES.get(family, '')}{card.trial.name}: {_short(measure)}", card, measure)
        for family, of_family in cards.items()
        for card in of_family
        for measure in card.trial.measures
        if measure.is_error and "°" in measure.label
    ]
    with canvas.style():
        figure = canvas.new_figure(0.9 + 0.23 * len(bars))
        axes = figure.subplots()
        for row, (_, card, measure) in enumerate(bars):
            ratio = card.ours[name][measure.key] / card.best_peer(measure)
            axes.barh(row, ratio, 0.7, color=_AHEAD if ratio < 1 else _BEHIND)
        axes.axvline(1, color=canvas.INK, linewidth=0.6, linestyle=":")
        axes.set_yticks(range(len(bars)), [label for label, _, _ in bars])
        axes.set_ylim(len(bars) - 0.4, -0.6)
        axes.set_xlabel(f"{name} ÷ best peer; lower is better")
        _save(path, canvas.png(figure))


def fibercup(path: Path, trial: Trial, name: str, estimates: Sequence[Estimate]) -> None:
    """The peaks of the middle slice of the first scan, beside those of the best peer.

    The picture shows other people's data, so it does not belong in the docs.
    """
    peer, case = scorecard.leading_peers(trial)[0], trial.cases[0]
    plane = Plane.at(case.scan.voxels, AXIAL, case.scan.voxels.shape[2] // 2)
    with canvas.style():
        figure, panels = side_by_side([plane, plane], [1, 1])
        figure.set_dpi(220)
        shown = {name: estimates[0], peer.name: peer.run(case)}
        for axes, (title, estimate) in zip(panels, shown.items(), strict=True):
            _draw_peaks(axes, plane, estimate.clear_peaks(case.judged))
            axes.set_title(f"{title}; crossings in yellow", pad=TITLE_PAD)
        _save(path, canvas.png(figure))


def _draw_peaks(axes: Axes, plane: Plane, peaks: Peaks) -> None:
    rows = glyphs.shown_rows(plane)
    vectors = peaks.vectors[rows] / np.linalg.norm(peaks.vectors[rows, :1], axis=2, keepdims=True)
    voxel, peak = np.nonzero(np.isfinite(vectors[..., 0]))
    centres = ((np.argwhere(plane.rows >= 0) + 0.5) * plane.sides)[voxel]
    halves = 0.5 * plane.sides.min() * vectors[voxel, peak] @ plane.view[:2].T
    colours = np.where(peaks.counts[rows][voxel] > 1, canvas.ACCENT, "#6fa8ff").tolist()
    segments = np.stack([centres - halves, centres + halves], axis=1)
    axes.add_collection(LineCollection(segments, colors=colours, linewidths=0.7), autolim=False)


def _short(measure: Measure) -> str:
    label = measure.label.partition(" (")[0]
    return label[0].lower() + label[1:]


def _save(path: Path, picture: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(picture)
