"""`narm peaks`."""

from pathlib import Path

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command
from narm_cli.commands.parameters import FILE, FOLDER, Number


@click.command("peaks", cls=Command)
@click.argument("fod", type=FILE)
@click.option("-o", "--output", type=FILE, help="The peaks to write, in sh2peaks' layout.")
@parameters.mask("those where the FOD is not zero")
@click.option(
    "--num",
    type=click.IntRange(1, 64),
    default=3,
    show_default=True,
    metavar="N",
    help="How many peaks to write for each voxel.",
)
@click.option(
    "--threshold",
    type=Number(0, 1),
    default=0.25,
    show_default=True,
    metavar="X",
    help="Leave out peaks below this share of the voxel's largest.",
)
@click.option(
    "--count", type=FILE, help="Also write each voxel's number of peaks, even above --num."
)
@click.option("--fsl", type=FOLDER, help="Also write FSL's dyads<i> and mean_f<i>samples.")
@parameters.input_basis()
def command(
    fod: Path,
    output: Path | None,
    mask: Path | None,
    num: int,
    threshold: float,
    count: Path | None,
    fsl: Path | None,
    basis: str | None,
    force: bool,
) -> None:
    """Find the peaks of any FOD image.

    Each peak is three volumes: a vector in scanner space whose length is the FOD's amplitude.
    The largest comes first, and NaN stands where there is none, as in an isotropic voxel.

    \b
    Example:
      narm peaks fod.nii.gz -o peaks.nii.gz --count count.nii.gz
    """
    if not (output or count or fsl):
        raise click.UsageError("Missing option '-o' / '--output'.")

    from narm_cli.estimators.peaks import find_peaks
    from narm_cli.io.images.writer import save_image
    from narm_cli.io.outputs import Outputs
    from narm_cli.io.results.fods import load_fod
    from narm_cli.io.results.peaks import fsl_files, save_fsl_peaks, save_peaks

    for_fsl = fsl_files(fsl, num) if fsl else []
    outputs = Outputs(
        images=[output, count, *for_fsl], folders=[fsl], inputs=[fod, mask], force=force
    )
    outputs.check()
    peaks = find_peaks(load_fod(fod, mask, basis=basis), num, threshold)
    with outputs.writing():
        if output:
            save_peaks(output, peaks)
        if count:
            save_image(count, peaks.counts, peaks.voxels, content="peak_count")
        if fsl:
            save_fsl_peaks(fsl, peaks)
