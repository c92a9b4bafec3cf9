"""Accuracy on scans with bad volumes, and with volumes that differ in noise.

python -m benchmarks.volumes
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import click
import numpy as np

from benchmarks.data import damage, heads, preprocessing
from benchmarks.support import tables
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.estimators.result import FitResult

_BAD_VOLUMES = (7, 20, 29)

Rows = Iterator[list[str]]


def _figures(head: heads.Head, result: FitResult) -> str:
    heights = np.linalg.norm(find_peaks(result.fod).vectors[:, 0], axis=1)
    false = np.mean(heights[result.fod.voxels.take(head.labels) == heads.GREY] > 0.1)
    return "{:.2f}°, {:.2f}°, {:.0%}".format(*head.errors(result.fod), false)


def _bad_volumes() -> Rows:
    yield ["Three volumes of 32 are", "`--no-repair`", "Default", "Their weights"]
    clean = heads.head(heads.shells((1000, 32)))
    without = fit(clean.noisy().scan(), options=FitOptions(exclude_volumes=_BAD_VOLUMES))
    yield ["Excluded", "", _figures(clean, without), ""]
    for kind in damage.KINDS:
        scan = damage.damaged(clean, kind, _BAD_VOLUMES).noisy().scan()
        plain, mended = (fit(scan, options=FitOptions(repair=repair)) for repair in (False, True))
        assert mended.repairs is not None
        weights = ", ".join(f"{dict(mended.repairs.weights)[v]:.2g}" for v in _BAD_VOLUMES)
        yield [kind, _figures(clean, plain), _figures(clean, mended), weights]


def _noise() -> Rows:
    yield ["Scan", "Result", "σ found"]
    two, one = heads.head(heads.shells((1000, 30), (2000, 60), b0=6)), heads.shells((1000, 32))
    few = heads.head(heads.shells((1000, 20), b0=1)).noisy()
    scans = {
        "Two shells, σ = 50": two.noisy(),
        "The same with σ = 25 at b=1000": two.noisy(np.where(two.b_values == 1000, 25, 50)),
        "One shell, σ = 50": heads.head(one).noisy(),
        "The same with σ = 25 in the first half": heads.head(one).noisy(np.repeat([25, 50], 18)),
        "20 directions, each regressed on the others": replace(
            few, data=preprocessing.regressed(few.data, few.b_values > 0)
        ),
    }
    for name, head in scans.items():
        result = fit(head.scan())
        yield [name, _figures(head, result), f"{np.median(result.noise):.0f}"]


@click.command(help=__doc__)
def main() -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    for name, rows in {"bad-volumes": _bad_volumes, "unequal-noise": _noise}.items():
        header, *body = rows()
        click.echo(text := tables.markdown(header, body))
        tables.publish(name, text)


if __name__ == "__main__":
    main()
