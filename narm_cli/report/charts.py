"""Charts of the responses and of the gradient test."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from narm_cli.calibration.gradient_check import AS_GIVEN, GradientCheck
from narm_cli.model.response import Response, Responses
from narm_cli.report.canvas import ACCENT, new_figure
from narm_cli.sphere import harmonics

TISSUE_COLOURS = {"white matter": "#5b8cff", "grey matter": "#4cc95c", "CSF": "#f0524a"}

_MOST_LABELLED_SHELLS = 8


def response_chart(responses: Responses) -> Figure:
    """The single-fibre signal against the angle to the fibre, and each tissue's decay."""
    figure = new_figure(2.9)
    profiles, decay = figure.subplots(1, 2)
    _draw_profiles(profiles, responses.wm)
    tissues = zip(TISSUE_COLOURS.items(), [responses.wm, responses.gm, responses.csf], strict=True)
    for (tissue, colour), response in tissues:
        if response is not None:
            means = response.coefficients[:, 0] / np.sqrt(4 * np.pi)
            shells = np.arange(len(means)) if response.b_values is None else response.b_values
            decay.plot(shells, means, "o-", color=colour, label=tissue, clip_on=False)
    across = "row of the file" if responses.wm.b_values is None else "b (s/mm²)"
    decay.set(title="Mean over directions", xlabel=across, ylabel="signal", ylim=(0, None))
    decay.legend()
    return figure


def gradient_chart(check: GradientCheck) -> Figure:
    figure = new_figure(2.3)
    axes = figure.subplots()
    colours = [ACCENT if transform == AS_GIVEN else "#7d8794" for transform in check.scores]
    labels = ["as given" if transform == AS_GIVEN else transform for transform in check.scores]
    axes.bar(labels, list(check.scores.values()), color=colours)
    axes.tick_params(axis="x", labelrotation=60)
    axes.set(ylabel="coherence", xmargin=0.01)
    return figure


def _draw_profiles(axes: Axes, response: Response) -> None:
    angles, rows = np.linspace(0, 90, 91), response.coefficients
    values = rows @ harmonics.zonal_basis(np.cos(np.radians(angles)), 2 * rows.shape[1] - 2).T
    if response.b_values is None:
        labels = [f"row {row}" for row in range(len(rows))]
    else:
        labels = [f"b = {b_value:.0f}" for b_value in response.b_values]
    colours = colormaps["plasma"](np.linspace(1, 0.35, len(rows)))
    for profile, label, colour in zip(values, labels, colours, strict=True):
        axes.plot(angles, profile, color=colour, label=label)
    axes.set(title="Single fibre", xlabel="angle between gradient and fibre (°)", ylabel="signal")
    axes.set(xlim=(0, 90), xticks=range(0, 91, 15), ylim=(min(values.min(), 0), None))
    if len(rows) <= _MOST_LABELLED_SHELLS:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
