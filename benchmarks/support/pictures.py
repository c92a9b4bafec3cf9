"""Pictures that are small enough to keep in the docs."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from narm_cli.report import canvas


def save_small(figure: Figure, *paths: Path) -> None:
    """Write a PNG with a palette to each of `paths`."""
    picture = Image.open(io.BytesIO(canvas.png(figure))).convert("RGB")
    picture = picture.quantize(256, Image.Quantize.FASTOCTREE)
    for path in paths:
        picture.save(path, optimize=True)
