"""Tractography on the phantom of tubes, from narm's FOD and from the peers'.

    python -m benchmarks.tracking

`tckgen` runs with its defaults (iFOD2, cutoff 0.1) from seeds spread over the voxels that are at
least half white matter. Every FOD is cut to the voxels that hold any white matter. Each peer has
the setting with its lowest angular error. A streamline is right if it joins the two ends of one
tube, and wrong if it joins the ends of two tubes; the rest stop on the way.
"""

import logging
import tempfile
from pathlib import Path

import click
import nibabel as nib
import numpy as np

from benchmarks.judges import scorecard, trials
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import UnavailableError, mrtrix
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.evaluation.bundle_phantom import BundlePhantom, bundle_phantom
from narm_cli.evaluation.tubes import TUBES
from narm_cli.io.images.writer import save_image
from narm_cli.model.fod import Fod

_SEEDS = 5000
_THIN = [tube.name for tube in TUBES].index("thin")


def track(phantom: BundlePhantom, fod: Fod, seeds: int = _SEEDS) -> np.ndarray:
    """The two end points (streamlines, 2, 3) of each streamline, in mm."""
    white = phantom.anatomy.wm
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_image(folder / "fod.nii", fod.coefficients * (white[:, None] > 0), fod.voxels)
        save_image(folder / "seeds.nii", white >= 0.5, fod.voxels)
        options = ["-seed_image", "seeds.nii", "-seeds", seeds, "-select", 0]
        mrtrix("tckgen", "fod.nii", "tracks.tck", *options, folder=folder, threads=0)
        streamlines = nib.streamlines.load(folder / "tracks.tck").streamlines
        return np.array([line[[0, -1]] for line in streamlines]).reshape(-1, 2, 3)


def connections(phantom: BundlePhantom, tips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which tube (streamlines, tubes) each streamline follows from end to end, and whether it
    joins the ends of different tubes instead."""
    voxels = phantom.scan.voxels
    places = np.rint(nib.affines.apply_affine(np.linalg.inv(voxels.affine), tips)).astype(int)
    x, y, z = np.clip(places, 0, np.array(voxels.shape) - 1).T
    start, stop = voxels.scatter(phantom.ends())[x, y, z]
    right = (start & stop[..., ::-1]).any(axis=2)
    at_start, at_stop = start.any(axis=2), stop.any(axis=2)
    return right, at_start.any(axis=1) & at_stop.any(axis=1) & ~(at_start & at_stop).any(axis=1)


def _figures(phantom: BundlePhantom, fod: Fod) -> list[str]:
    right, wrong = connections(phantom, track(phantom, fod))
    shares = [number(each.mean(), 3) for each in (right.any(axis=1), wrong)]
    return [str(len(wrong)), *shares, str(right[:, _THIN].sum())]


@click.command()
def main() -> None:
    """Track the phantom of tubes at each SNR, and write the table of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    lines = []
    for snr, trial in zip(trials.BUNDLE_SNRS, trials.family("bundles"), strict=True):
        phantom = bundle_phantom(snr)
        try:
            peers = sorted(scorecard.leading_peers(trial), key=lambda peer: peer.name)
            fods = {FitOptions().method: fit(phantom.scan).fod}
            fods |= {peer.name: peer.run(trial.cases[0]).fod for peer in peers}
            for line, (name, fod) in enumerate(fods.items()):
                lines.append(["" if line else trial.name, name, *_figures(phantom, fod)])
        except UnavailableError as error:
            raise click.ClickException(str(error)) from error
    header = ["Data", "FOD", "Streamlines", "Right ends", "Wrong ends", "Along the thin tube"]
    click.echo(table := markdown(header, lines))
    publish("tracking", table)


if __name__ == "__main__":
    main()
