"""The flags of `fit` that ask how sure each peak is."""

import functools
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

from narm_cli.commands.parameters import FOLDER, stacked
from narm_cli.estimators.options import DEFAULT_SAMPLES, MOST_SAMPLES


def confidence_options(function: Callable[..., None]) -> Callable[..., None]:
    """Passed on as `confidence`, `bedpostx`, `samples` and `seed`."""

    @stacked(
        click.option(
            "--confidence",
            type=FOLDER,
            help="Also write each peak's 95% cone and its probability of being real (narm-plus).",
        ),
        click.option(
            "--bedpostx",
            type=FOLDER,
            help="Also write samples of the fibres for FSL's probtrackx2 and XTRACT (narm-plus).",
        ),
        click.option(
            "--samples",
            type=click.IntRange(1, MOST_SAMPLES),
            default=DEFAULT_SAMPLES,
            show_default=True,
            metavar="N",
            help="The number of samples for --bedpostx.",
        ),
        click.option(
            "--seed",
            type=click.IntRange(0),
            default=0,
            show_default=True,
            metavar="N",
            help="The seed of those samples.",
        ),
    )
    @functools.wraps(function)
    def check(**settings: Any) -> None:
        source_of = click.get_current_context().get_parameter_source
        for name in ("samples", "seed"):
            if not settings["bedpostx"] and source_of(name) is ParameterSource.COMMANDLINE:
                raise click.UsageError(f"--{name} is for --bedpostx. Give that a folder too.")
        function(**settings)

    return check
