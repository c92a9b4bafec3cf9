"""What each part of narm-plus contributes: the accuracy benchmark with one part taken out.

python -m benchmarks.parts
"""

import logging
from functools import partial

import click

from benchmarks import tables, trials
from benchmarks.accuracy import Estimator, estimates
from benchmarks.workspace import UnavailableError
from narm_cli.estimators.fitting import fit_by
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.plus.deconvolution import Deconvolution
from narm_cli.estimators.plus.pooling import Pooling
from narm_cli.estimators.plus.recipe import narm_plus

_VARIANTS = {
    "narm-plus": {},
    "No pooling": {"pooling": Pooling(steps=0)},
    "No low-rank pilot": {"pooling": Pooling(pilot=False)},
    "Mean, not plane": {"pooling": Pooling(least_ridge=1e6)},
    "Pooled size, not the voxel's own": {"pooling": Pooling(own_size=False)},
    "Rician floor left in": {"deconvolution": Deconvolution(floor_rounds=0)},
    "No penalty on the mass": {"deconvolution": Deconvolution(mass_weight=0)},
    "Sharp FOD only": {"deconvolution": Deconvolution(evidence=0)},
    "Faint fibres broadened too": {"deconvolution": Deconvolution(faint=0)},
    "b=0 at full weight": {"deconvolution": Deconvolution(b0_weight=1)},
}

# For the first trial of each family: the figures shown, with their headings and decimals.
_COLUMNS = {
    "paper": [("one_fibre", "Paper: one fibre (°)", 2), ("misclassified", "misclassified", 3)],
    "bundles": [("angle", "Tubes: angle (°)", 2), ("edge_angle", "at edges (°)", 1)],
    "fibercup": [("main_angle", "FiberCup: angle (°)", 2), ("same_count", "same count", 2)],
    "halves": [("main_angle", "mdt: angle (°)", 2), ("error", "prediction (%)", 2)],
}


def _figures(estimator: Estimator) -> list[str]:
    cells = []
    for family, columns in _COLUMNS.items():
        trial = trials.family(family)[0]
        figures = trial.judge(estimates(trial, estimator))
        cells += [tables.number(figures[key], digits) for key, _, digits in columns]
    return cells


@click.command()
def main() -> None:
    """Score each variant, and write the table of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    rows = []
    for name, settings in _VARIANTS.items():
        estimator = partial(fit_by, partial(narm_plus, **settings), options=FitOptions())
        try:
            rows.append([name, *_figures(estimator)])
        except UnavailableError as error:
            raise click.ClickException(str(error)) from error
        click.echo("  ".join(rows[-1]))
    headings = [heading for columns in _COLUMNS.values() for _, heading, _ in columns]
    tables.publish("parts", tables.markdown(["", *headings], rows))


if __name__ == "__main__":
    main()
