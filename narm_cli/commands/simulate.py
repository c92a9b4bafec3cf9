"""`narm simulate`."""

from pathlib import Path
from typing import Any

import click

from narm_cli.commands.base import Command
from narm_cli.commands.parameters import FOLDER


@click.command("simulate", cls=Command, context_settings={"show_default": True})
@click.option("-o", "--output", type=FOLDER, required=True, help="The folder to write.")
@click.option("--directions", type=int, default=81, metavar="N", help="Gradient directions.")
@click.option("--b-value", type=float, default=3000, metavar="B", help="In s/mm².")
@click.option("--snr", type=float, default=20, metavar="X", help="At b=0; inf for no noise.")
@click.option("--size", type=int, default=10, metavar="N", help="Voxels along each axis.")
@click.option("--seed", type=int, default=0, metavar="N", help="The seed of the noise.")
def command(output: Path, force: bool, **settings: Any) -> None:
    """Write the paper's phantom of two curved, crossing bundles.

    The folder gets dwi.nii.gz, dwi.bval, dwi.bvec, mask.nii.gz, the true response.txt, and the
    true peaks in truth.nii.gz.

    \b
    Example:
      narm simulate -o phantom --snr 10
    """
    from narm_cli.evaluation.paper_phantom import paper_phantom
    from narm_cli.io.outputs import Outputs
    from narm_cli.io.results.phantoms import FILES, save_phantom

    outputs = Outputs(texts=[output / name for name in FILES], folders=[output], force=force)
    outputs.check()
    phantom = paper_phantom(**settings)
    with outputs.writing():
        save_phantom(output, phantom)
