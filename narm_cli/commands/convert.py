"""`narm convert`."""

from pathlib import Path

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command, command_line
from narm_cli.commands.parameters import BASIS, FILE


@click.command("convert", cls=Command)
@click.argument("fod", type=FILE)
@parameters.output("The FOD image to write. A JSON sidecar is written beside it.")
@click.option("--to", "target", type=BASIS, required=True, help="The convention to write.")
@parameters.input_basis("--from")
def command(fod: Path, output: Path, target: str, basis: str | None, force: bool) -> None:
    """Change an FOD between MRtrix3's and DIPY's conventions.

    Both the basis and the frame change. mrtrix3 is in scanner space. dipy is the default basis of
    DIPY and scilpy in the frame of FSL's bvecs, and dipy-voxel the same along the voxel axes.

    \b
    Example:
      narm convert fod.nii.gz --to dipy -o fod_dipy.nii.gz
    """
    from narm_cli.io.outputs import Outputs
    from narm_cli.io.results.fods import load_fod, save_fod
    from narm_cli.io.results.sidecars import load_sidecar, sidecar_of

    outputs = Outputs(
        images=[output], texts=[sidecar_of(output)], inputs=[fod, sidecar_of(fod)], force=force
    )
    outputs.check()
    loaded = load_fod(fod, basis=basis)
    record = {**load_sidecar(fod), "converted_by": command_line()}
    with outputs.writing():
        save_fod(output, loaded, basis=target, record=record)
