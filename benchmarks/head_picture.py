"""The picture at the head of the README: the report's glyphs, on the phantom of tubes.

python -m benchmarks.head_picture [--method NAME]
"""

import io
from dataclasses import replace

import click
from PIL import Image

from benchmarks.support.workspace import IMAGES
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import METHODS, FitOptions
from narm_cli.evaluation.bundle_phantom import bundle_phantom
from narm_cli.report import canvas, glyphs
from narm_cli.report.planes import AXIAL, Plane, side_by_side

_SNR = 10
# Where the arch and the crosser pass through the trunk.
_SLICE = 6
_WINDOW = (slice(7, 21), slice(2, 13))


@click.command()
@click.option("--method", type=click.Choice(METHODS), default=FitOptions().method)
def main(method: str) -> None:
    """Draw the FODs before and after smoothing into docs/images/glyphs.png."""
    scan = bundle_phantom(_SNR).scan
    whole = Plane.at(scan.voxels, AXIAL, _SLICE)
    window = replace(whole, rows=whole.rows[_WINDOW])
    rows, result = glyphs.shown_rows(window), fit(scan, options=FitOptions(method=method))
    if result.unsmoothed is None:
        raise click.UsageError(f"{method} does not smooth.")
    fods = {
        f"Voxel by voxel (simulated, SNR {_SNR})": result.unsmoothed(rows),
        method: result.fod.coefficients[rows],
    }
    with canvas.style():
        figure, panels = side_by_side([window, window], [1, 1])
        glyphs.draw_all(panels, window, fods)
        picture = Image.open(io.BytesIO(canvas.png(figure)))
    IMAGES.mkdir(parents=True, exist_ok=True)
    # A palette keeps the file small.
    picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
        IMAGES / "glyphs.png", optimize=True
    )


if __name__ == "__main__":
    main()
