"""Figures that need no display and ignore the user's matplotlib settings."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib as mpl
from matplotlib.figure import Figure

BACKGROUND = "#000000"
INK = "#e6e6e6"
ACCENT = "#ffd24d"
WIDTH = 10.0
"""Of every figure, in inches."""

_DOTS_PER_INCH = 130
_STYLE = {
    "figure.facecolor": BACKGROUND,
    "axes.facecolor": BACKGROUND,
    "axes.edgecolor": "#777777",
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": INK,
    "ytick.color": INK,
    "font.size": 9,
    "figure.constrained_layout.h_pad": 0.12,
    "figure.constrained_layout.w_pad": 0.12,
    "legend.frameon": False,
}


@contextmanager
def style() -> Iterator[None]:
    """Draw and save figures inside this."""
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context({**defaults, **_STYLE}):  # type: ignore[dict-item]
        yield


def new_figure(height: float, *, arranged: bool = True) -> Figure:
    """A figure `height` inches high. Unless it is `arranged`, the caller places the axes."""
    return Figure((WIDTH, height), _DOTS_PER_INCH, layout="constrained" if arranged else None)


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None})
    return stream.getvalue()
