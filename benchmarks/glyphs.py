"""narm's FODs beside MRtrix3's, in the corpus callosum and the centrum semiovale of real scans.

    python -m benchmarks.glyphs [SCAN]...

Both fit the same coronal slab, or the whole of a thin scan. The pictures go to benchmarks/work/.
That of `sherbrooke-1.2mm`, whose licence allows it, is also the docs'.
"""

import logging
from dataclasses import replace

import click
import numpy as np

from benchmarks.data import cases
from benchmarks.data.cases import Case
from benchmarks.peers import mrtrix as peers
from benchmarks.support.pictures import save_small
from benchmarks.support.workspace import IMAGES, WORK
from narm_cli.calibration.brain_mask import brain_voxels
from narm_cli.estimators.fitting import fit
from narm_cli.model.fod import Fod
from narm_cli.report import canvas, glyphs
from narm_cli.report.planes import AXIAL, CORONAL, Plane, side_by_side

# The slice's normal, and the window's corners across and up it, in mm from the mask's centre.
VIEWS = {
    "sherbrooke-1.2mm, corrected": (CORONAL, (2, 14), (34, 40)),
    "philips-brain32, corrected": (CORONAL, (-6, 2), (42, 44)),
    "prisma-repeats/ortho": (CORONAL, (-9, 0), (48, 48)),
    "sag20-ap, corrected": (CORONAL, (-9, 3), (48, 51)),
    "tractor-bedpostx": (CORONAL, (-9, 0), (45, 48)),
    "batman-3shell": (CORONAL, (-15, -5), (15, 30)),
    "mdt-b1k-b2k": (AXIAL, (-6, 0), (40, 42)),
    "stroke-4mm": (AXIAL, (-50, -40), (50, 50)),
}
_HALF_SLAB = 15


def slab(name: str, normal: int) -> Case:
    case = cases.of_real_scan(name)
    image, mask = case.image, case.mask.copy()
    if name == "sag20-ap, corrected":
        mask[mask] = brain_voxels(case.scan)
    side = np.linalg.norm(image.voxels.steps[:, normal])
    along = side * image.voxels.coordinates[:, normal]
    if is_whole := mask.sum() > 30_000:
        mask &= np.abs(along - along[mask].mean()) <= _HALF_SLAB
    name = f"glyphs-{name.replace('/', '-')}"
    return replace(case, name=name, mask=mask, erosion=3 * bool(is_whole))


def window_in(case: Case, normal: int, low: tuple[int, int], high: tuple[int, int]) -> Plane:
    voxels = case.scan.voxels
    plane = Plane.at(
        voxels, normal, int(np.quantile(voxels.coordinates[:, normal], 0.5, method="lower"))
    )
    centre = np.argwhere(plane.rows >= 0).mean(axis=0)
    first, last = (
        np.maximum(centre + corner / plane.sides, 0).astype(int) for corner in (low, high)
    )
    return replace(plane, rows=plane.rows[first[0] : last[0], first[1] : last[1]])


def _scaled(fod: Fod, rows: np.ndarray) -> np.ndarray:
    """To the same usual order 2, since the tools' units differ."""
    shown = fod.coefficients[rows]
    return shown / np.quantile(np.linalg.norm(shown[:, 1:6], axis=1), 0.8)


def _draw(name: str) -> None:
    normal, *corners = VIEWS[name]
    case = slab(name, normal)
    window = window_in(case, normal, *corners)
    rows = glyphs.shown_rows(window)
    case = replace(case, judged=np.isin(np.arange(case.mask.sum()), rows))
    fods = {
        "MRtrix3: dwidenoise, then msmt_csd": _scaled(peers.msmt(case, "dhollander", 8).fod, rows),
        "narm": _scaled(fit(case.scan).fod, rows),
    }
    with canvas.style():
        figure, panels = side_by_side([window, window], [1, 1])
        figure.set_dpi(160)
        glyphs.draw_all(panels, window, fods)
        paths = [WORK / f"glyphs-{name.replace('/', '-')}.png"]
        save_small(
            figure, *paths, *[IMAGES / "glyphs.png"] * (name == "sherbrooke-1.2mm, corrected")
        )


@click.command(help=__doc__)
@click.argument("scans", nargs=-1, type=click.Choice(list(VIEWS)))
def main(scans: tuple[str, ...]) -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    for name in scans or VIEWS:
        _draw(name)


if __name__ == "__main__":
    main()
