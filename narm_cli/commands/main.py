"""The `narm` command. Subcommands import their heavy parts when they run, so help is quick."""

import atexit
import gc
import io
import sys

import click

from narm_cli.commands import (
    batch,
    check,
    compare,
    convert,
    correct,
    fit,
    mask,
    peaks,
    report,
    response,
    simulate,
)
from narm_cli.commands.base import COMMAND_LINE, DEBUG
from narm_cli.version import VERSION

_MODULES = (check, mask, correct, response, fit, peaks, report, compare, convert, simulate, batch)


class _Narm(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[COMMAND_LINE] = ["narm", *args]
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    "narm",
    cls=_Narm,
    commands=[module.command for module in _MODULES],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(VERSION, prog_name="narm", message="%(prog)s %(version)s")
@click.option("--debug", is_flag=True, hidden=True)
@click.pass_context
def narm(ctx: click.Context, debug: bool) -> None:
    """Fibre orientation distributions (FODs) from diffusion MRI, sharpened by adaptive smoothing.

    \b
    Example:
      narm fit dwi.nii.gz --mask mask.nii.gz -o fod.nii.gz --peaks peaks.nii.gz
    """
    ctx.meta[DEBUG] = debug


def main() -> None:
    # Help and paths may hold letters that the locale cannot write.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Or Python spends most of a second collecting numba's and SciPy's objects as it exits.
    atexit.register(gc.freeze)
    # The same objects make each full collection slow, and drawing a report would set off several.
    gc.set_threshold(20_000)
    narm(prog_name="narm")
