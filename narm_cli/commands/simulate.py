"""`narm simulate`."""

from pathlib import Path
from typing import Any

import click

from narm_cli.commands.base import Command
from narm_cli.commands.parameters import FOLDER

# Large enough for the gradient check to find swapped axes.
_BUNDLES_SIZE = 28


@click.command("simulate", cls=Command)
@click.option("-o", "--output", type=FOLDER, required=True, help="The folder to write.")
@click.option(
    "--phantom",
    type=click.Choice(["paper", "bundles"]),
    default="paper",
    show_default=True,
    help="The paper's two curved bundles on one shell; or bundles that curve, fan and cross, with "
    "grey matter and CSF, on three shells.",
)
@click.option(
    "--directions", type=int, metavar="N", help="The paper phantom's directions.  [default: 81]"
)
@click.option(
    "--b-value", type=float, metavar="B", help="The paper phantom's, in s/mm².  [default: 3000]"
)
@click.option(
    "--snr",
    type=float,
    default=20,
    show_default=True,
    metavar="X",
    help="At b=0; inf for no noise.",
)
@click.option(
    "--size", type=int, metavar="N", help="Voxels along each axis.  [default: 10; bundles: 28]"
)
@click.option(
    "--seed", type=int, default=0, show_default=True, metavar="N", help="The seed of the noise."
)
def command(output: Path, phantom: str, force: bool, **given: Any) -> None:
    """Write a phantom of crossing bundles, with its truth.

    The folder gets dwi.nii.gz, dwi.bval, dwi.bvec, mask.nii.gz, the true response.txt, and the
    true peaks in truth.nii.gz. The bundles also have response_gm.txt and response_csf.txt.

    \b
    Example:
      narm simulate -o phantom --snr 10
      narm simulate -o demo --phantom bundles
    """
    from narm_cli.evaluation.bundle_phantom import bundle_phantom
    from narm_cli.evaluation.paper_phantom import paper_phantom
    from narm_cli.io.outputs import Outputs
    from narm_cli.io.results.phantoms import FILES, TISSUE_FILES, save_phantom

    settings = {name: value for name, value in given.items() if value is not None}
    bundles = phantom == "bundles"
    if bundles and settings.keys() & {"directions", "b_value"}:
        raise click.UsageError(
            "--phantom bundles has three shells of its own. Leave out --directions and --b-value."
        )
    names = FILES + TISSUE_FILES * bundles
    outputs = Outputs(texts=[output / name for name in names], folders=[output], force=force)
    outputs.check()
    made = (
        bundle_phantom(**{"size": _BUNDLES_SIZE} | settings)
        if bundles
        else paper_phantom(**settings)
    )
    with outputs.writing():
        save_phantom(output, made)
