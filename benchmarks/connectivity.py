"""Tractography through an anatomy phantom: which parts of its rim does each FOD connect?

    python -m benchmarks.connectivity

The middle of the held-out phantom is scanned with 32 × b=1000 at SNR 20. `tckgen` (iFOD2) runs from
seeds in the true white matter, and stops where that ends. Each face of the block is cut into nine
regions. The true connectivity is that of the same tracking on the true FOD.
"""

import logging
import tempfile
from functools import partial
from pathlib import Path

import click
import nibabel as nib
import numpy as np

from benchmarks.data.anatomy import HELD_OUT_BRAIN, S0, anatomy
from benchmarks.data.cases import Case
from benchmarks.data.preprocessing import PIPELINES
from benchmarks.judges import anatomy_trials
from benchmarks.peers import mrtrix as peers
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import UnavailableError, mrtrix
from narm_cli.estimators.fitting import fit
from narm_cli.io.images.writer import save_image
from narm_cli.model.fod import Fod

_SEEDS = 8000
_CUTOFFS = (0.1, 0.05, 0.2)
_REGIONS = 6 * 9


def connectome(fod: Fod, white: np.ndarray, cutoff: float, seed: int = 0) -> np.ndarray:
    """The number of streamlines between each pair of regions."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_image(folder / "fod.nii", fod.coefficients, fod.voxels)
        save_image(folder / "seeds.nii", white >= 0.5, fod.voxels)
        save_image(folder / "mask.nii", white >= 0.1, fod.voxels)
        options = ["-seed_image", "seeds.nii", "-mask", "mask.nii", "-seeds", _SEEDS, "-select", 0]
        options += ["-cutoff", cutoff]
        mrtrix("tckgen", "fod.nii", "t.tck", *options, folder=folder, threads=0, seed=seed)
        tips = np.array(
            [line[[0, -1]] for line in nib.streamlines.load(folder / "t.tck").streamlines]
        )
    places = nib.affines.apply_affine(np.linalg.inv(fod.voxels.affine), tips)
    ends = np.sort(regions_of(places, np.array(fod.voxels.shape)), axis=1)
    counts = np.zeros((_REGIONS, _REGIONS))
    np.add.at(counts, tuple(ends[ends[:, 0] >= 0].T), 1)
    return counts[np.triu_indices(_REGIONS, 1)]


def regions_of(places: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The region of each of `places` (..., 3), in voxels; -1 if it is not within one of the rim."""
    gaps = np.concatenate([places + 0.5, shape - 0.5 - places], axis=-1)
    face, thirds = gaps.argmin(axis=-1), np.clip(3 * (places + 0.5) // shape, 0, 2).astype(int)
    across = np.take_along_axis(thirds, (face[..., None] + [1, 2]) % 3, axis=-1)
    return np.where(gaps.min(axis=-1) < 1, 9 * face + across @ [3, 1], -1)


def _rows() -> list[list[str]]:
    truth = anatomy(HELD_OUT_BRAIN)
    acquire = partial(PIPELINES["raw"], sigma=S0 / 20, rng=np.random.default_rng(0))
    scan, parents, _ = anatomy_trials.simulate(
        truth, anatomy_trials.ONE_SHELL, acquire, anatomy_trials.MIDDLE
    )
    white, everywhere = truth.wm[parents], np.ones(len(parents), bool)
    case = Case("connectivity", scan, everywhere, white >= 0.1, with_tournier=False)
    true_fod = Fod(truth.blurred_fods()[parents], scan.voxels)
    true = connectome(true_fod, white, _CUTOFFS[0], seed=1)

    def row(name: str, fod: Fod, cutoffs: tuple[float, ...]) -> list[str]:
        found = [connectome(fod, white, cutoff) for cutoff in cutoffs]
        r, cutoff = max(
            (np.corrcoef(true, one)[0, 1], c) for one, c in zip(found, cutoffs, strict=True)
        )
        return [name, number(r, 3), f"{cutoff:g}"]

    rows = [row("narm-plus", fit(scan).fod, _CUTOFFS[:1])]
    rows += [row(peer.name, peer.run(case).fod, _CUTOFFS) for peer in peers.mrtrix_peers(case)]
    return [*rows, row("The true FOD, tracked again", true_fod, _CUTOFFS[:1])]


@click.command()
def main() -> None:
    """Track each method's FOD, and write the table of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    try:
        table = markdown(["FOD", "Correlation with the true connectivity", "Cutoff"], _rows())
    except UnavailableError as error:
        raise click.ClickException(str(error)) from error
    click.echo(table)
    publish("connectivity", table)


if __name__ == "__main__":
    main()
