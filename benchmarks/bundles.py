"""A real brain's bundles by the README's commands, beside those by MRtrix3's.

    python -m benchmarks.bundles [--streamlines N]

A streamline is drawn if it is like one of that bundle in the HCP1065 atlas, by the same rule for
both. So the picture shows what each finds, and the atlas benchmark how much it strays.
"""

import logging
from collections.abc import Mapping
from pathlib import Path

import click
import nibabel as nib
import numpy as np
from matplotlib.collections import LineCollection

from benchmarks.data.atlas import hcp1065, resampled
from benchmarks.data.brains import Brain, brain
from benchmarks.judges.atlas_scores import alike
from benchmarks.peers import whole_brain
from benchmarks.peers.mrtrix import CSD, once
from benchmarks.support import processes
from benchmarks.support.pictures import save_small
from benchmarks.support.workspace import IMAGES, mrtrix, real_scan
from narm_cli.io.images.writer import save_image
from narm_cli.report import canvas
from narm_cli.runtime.threads import thread_count

# The one whole brain whose licence allows a picture.
_SCAN = "sherbrooke-1.2mm, corrected"
# For each title: the start of the bundles' names, and the axis that runs across the picture.
_BUNDLES = {
    "Corticospinal tract": ("ProjectionBrainstem_CorticospinalTract", 0),
    "Left arcuate fasciculus": ("Association_ArcuateFasciculusL", 1),
    "Corpus callosum": ("Commissure_CorpusCallosum_Body", 0),
}
_MOST_DRAWN = 1500


def _tracked(folder: Path, fod: str, count: int) -> list[np.ndarray]:
    mask, tracks = real_scan(_SCAN).resolve() / "mask.nii.gz", f"{fod}-{count}.tck"
    options = ("-seed_image", mask, "-mask", mask, "-select", count)
    once(folder / tracks, lambda: mrtrix("tckgen", fod, tracks, *options, folder=folder))
    return list(nib.streamlines.load(folder / tracks).streamlines)


def _by_narm(folder: Path, count: int) -> list[np.ndarray]:
    dwi, mask = (real_scan(_SCAN).resolve() / f"{name}.nii.gz" for name in ("dwi", "mask"))
    fit = ("fit", dwi, "--mask", mask, "--fod-lmax", 8, "-o", "narm.nii", "--report", "narm.html")
    processes.narm(*fit, folder=folder, threads=thread_count())
    (folder / f"narm.nii-{count}.tck.done").unlink(missing_ok=True)
    return _tracked(folder, "narm.nii", count)


def _by_mrtrix(real: Brain, folder: Path, count: int) -> list[np.ndarray]:
    fod = whole_brain.estimate(CSD, real.case, real.case.judged).fod
    save_image(folder / "csd.nii", fod.coefficients, fod.voxels)
    return _tracked(folder, "csd.nii", count)


def _draw(real: Brain, tracts: Mapping[str, list[np.ndarray]]) -> None:
    atlas, figure = hcp1065().bundles, canvas.new_figure(6.2)
    panels = figure.subplots(len(tracts), len(_BUNDLES), sharex="col", sharey="col")
    for row, (method, lines) in zip(panels, tracts.items(), strict=True):
        warped = real.warp(resampled(lines))
        for axes, (title, (name, across)) in zip(row, _BUNDLES.items(), strict=True):
            known = atlas.streamlines[np.char.startswith(atlas.names, name)]
            chosen = np.flatnonzero(alike(warped, known)[0])
            pairs = [np.stack([lines[n][:-1], lines[n][1:]], 1) for n in chosen[:_MOST_DRAWN]]
            steps = np.concatenate([np.empty((0, 2, 3)), *pairs])
            colours = np.abs(steps[:, 1] - steps[:, 0]) + 1e-9
            colours /= colours.max(axis=1, keepdims=True)
            axes.add_collection(
                LineCollection(steps[..., [across, 2]], colors=colours, lw=0.4, alpha=0.5)
            )
            axes.set(title=f"{title}\n{method}: {len(chosen):,} streamlines", aspect="equal")
            axes.autoscale()
            axes.set_axis_off()
    save_small(figure, IMAGES / "bundles.png")


@click.command(help=__doc__)
@click.option("--streamlines", "count", default=15_000, show_default=True)
def main(count: int) -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    real = brain(_SCAN)
    folder = real.case.folder / "atlas"
    tracts = {"narm": _by_narm(folder, count), "dwidenoise + csd": _by_mrtrix(real, folder, count)}
    with canvas.style():
        _draw(real, tracts)


if __name__ == "__main__":
    main()
