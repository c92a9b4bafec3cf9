"""The lateral projections of the corpus callosum in real brains, by narm and by MRtrix3.

    python -m benchmarks.callosum [--quick] [SCAN]...

They cross the corona radiata and the superior longitudinal fasciculus, so a tensor loses them.
The pictures go to benchmarks/work/. That of `sherbrooke-1.2mm`, whose licence allows it, is also
the docs'. Its voxels are averaged to 2.4 mm, which makes it a usual scan at b=1000.
"""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import click
import nibabel as nib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks.data.cases import Case
from benchmarks.data.hosts import coarser, masked_scan
from benchmarks.judges.tracts import Tracker, tips_of
from benchmarks.peers import mrtrix as peers
from benchmarks.support.pictures import save_small
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import IMAGES, WORK, UnavailableError
from narm_cli.calibration.tensors import smoothed_tensors
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.runtime.threads import thread_count

SCANS = ("philips-brain32", "prisma-repeats/ortho", "sag20-ap")
SCANS += (_PICTURED := "sherbrooke-1.2mm",)

# In mm: how far from the midline a lateral end lies, and how far the slab reaches either way.
_LATERAL, _HALF_SLAB = 35, 22
_SEEDS, _DRAWN = 3000, 1000


@dataclass(frozen=True, eq=False)
class _Callosum:
    """`seeds` are rows of the `case`, whose judged rows are a coronal slab about their `centre`."""

    case: Case
    seeds: np.ndarray
    centre: np.ndarray


def _callosum(name: str) -> _Callosum:
    """The body of the callosum is found by the tensor, so that no method has a say."""
    case = coarser(masked_scan(name)) if name == _PICTURED else masked_scan(name)
    voxels, tensors = case.scan.voxels, smoothed_tensors(case.scan)
    places = nib.affines.apply_affine(voxels.affine, np.transpose(voxels.index))
    x, y, z = (places - places.mean(axis=0)).T
    across = (tensors.fa > 0.4) & (np.abs(tensors.axes[:, 0]) > 0.85)
    across &= (np.abs(x) < 5) & (np.abs(y) < 12) & (z > 0)
    parts = voxels.take(ndimage.label(voxels.scatter(across), np.ones((3, 3, 3)))[0])
    seeds = parts == np.bincount(parts[across]).argmax()
    centre = places[seeds].mean(axis=0)
    slab = (np.abs(places[:, 1] - centre[1]) < _HALF_SLAB) & (places[:, 2] > centre[2] - 25)
    case = replace(case, judged=slab, with_tournier=False, msmt_orders=(8,))
    return _Callosum(case, seeds, centre)


def _tracked(callosum: _Callosum, count: int) -> dict[str, list[np.ndarray]]:
    """Each method's streamlines, in mm from the callosum's centre."""
    case = callosum.case
    fods = {"narm": fit(case.scan, options=FitOptions(fod_lmax=8)).fod}
    fods |= {peer.name: peer.run(case).fod for peer in peers.mrtrix_peers(case)}

    def track(name: str) -> list[np.ndarray]:
        lines = Tracker("iFOD2", count).streamlines(fods[name], callosum.seeds, case.judged)
        return [line - callosum.centre for line in lines]

    with ThreadPoolExecutor(thread_count()) as pool:
        return dict(zip(fods, pool.map(track, fods), strict=True))


def lateral_share(streamlines: list[np.ndarray]) -> float:
    """The share with an end far from the midline, which is at x = 0."""
    return float(np.mean(np.abs(tips_of(streamlines)[..., 0]).max(axis=1) >= _LATERAL))


def _picture(tracts: dict[str, list[np.ndarray]]) -> Figure:
    """Coronal projections, coloured by direction."""
    figure = Figure((4.4 * len(tracts), 2.9), 100, facecolor="black", layout="constrained")
    for axes, (name, lines) in zip(figure.subplots(1, len(tracts)), tracts.items(), strict=True):
        steps = np.concatenate([np.stack([line[:-1], line[1:]], 1) for line in lines[:_DRAWN]])
        colours = np.abs(steps[:, 1] - steps[:, 0]) + 1e-9
        colours /= colours.max(axis=1, keepdims=True)
        axes.add_collection(LineCollection(steps[..., ::2], colors=colours, lw=0.4, alpha=0.5))
        axes.vlines([-_LATERAL, _LATERAL], -25, 60, "grey", "dotted", lw=0.8)
        axes.set(xlim=(-70, 70), ylim=(-25, 60), aspect="equal")
        axes.set_title(name, color="white")
        axes.set_axis_off()
    return figure


@click.command(help=__doc__)
@click.argument("scans", nargs=-1, type=click.Choice(SCANS))
@click.option("--quick", is_flag=True, help="The first scan alone. The docs stay as they are.")
def main(scans: tuple[str, ...], quick: bool) -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    rows, publishes = [], not (scans or quick)
    for name in scans or (SCANS[:1] if quick else SCANS):
        try:
            tracts = _tracked(_callosum(name), _SEEDS)
        except UnavailableError as error:
            raise click.ClickException(str(error)) from error
        rows.append([f"`{name}`", *(number(lateral_share(t), 3) for t in tracts.values())])
        paths = [WORK / f"callosum-{name.replace('/', '-')}.png"]
        paths += [IMAGES / "callosum.png"] * (publishes and name == _PICTURED)
        save_small(_picture(tracts), *paths)
    click.echo(table := markdown(["Scan", *tracts], rows))
    if publishes:
        publish("callosum", table)


if __name__ == "__main__":
    main()
