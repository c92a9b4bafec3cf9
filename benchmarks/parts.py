"""What each part of narm-plus contributes: the accuracy benchmark with one part taken out.

python -m benchmarks.parts
"""

import logging
import math
from functools import partial

import click

from benchmarks.accuracy import Estimator, estimates
from benchmarks.judges import trials
from benchmarks.support import tables
from benchmarks.support.workspace import UnavailableError
from narm_cli.estimators.fitting import fit_by
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.plus.recipe import narm_plus
from narm_cli.estimators.plus.settings import Settings

_VARIANTS = {
    "narm-plus": Settings(),
    "No smoothing": Settings(learned=False, bandwidths=()),
    "No Wiener filter": Settings(learned=False),
    "No NARM and no local PCA": Settings(bandwidths=()),
    "NARM without its similarity weights": Settings(bandwidths=(math.inf,)),
    "All lobes sharp (w = 0.015)": Settings(width=0.015),
    "All lobes broad (w = 0.049)": Settings(width=0.049),
    "No response misfit": Settings(misfit=0),
    "No needlet penalty (a thousandth of it)": Settings(needlet_share=1e-3),
    "Half of λ": Settings(penalty=Settings.penalty / 2),
    "Twice λ": Settings(penalty=Settings.penalty * 2),
}

# The family, the trial's place in it, the figure, and its heading.
_COLUMNS = [
    ("fanned", 4, "angle", "Fanned"),
    ("anatomy", 1, "angle", "Sharp"),
    ("implants", 1, "angle", "Implants"),
    ("repeats", 1, "angle", "Repeats"),
    ("paper", 0, "two_fibre", "Paper"),
    ("fibercup", 0, "main_angle", "FiberCup"),
]


def _figures(estimator: Estimator) -> list[str]:
    cells = []
    for family, place, key, _ in _COLUMNS:
        trial = trials.family(family)[place]
        cells.append(tables.number(trial.judge(estimates(trial, estimator))[key], 2))
    return cells


@click.command()
def main() -> None:
    """Score each variant, and write the table of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    rows = []
    for name, settings in _VARIANTS.items():
        estimator = partial(fit_by, partial(narm_plus, settings=settings), options=FitOptions())
        try:
            rows.append([name, *_figures(estimator)])
        except UnavailableError as error:
            raise click.ClickException(str(error)) from error
        click.echo("  ".join(rows[-1]))
    headings = [heading for *_, heading in _COLUMNS]
    tables.publish("parts", tables.markdown(["", *headings], rows))


if __name__ == "__main__":
    main()
