"""The paper's three supplementary tables, rebuilt beside its own figures.

    python -m benchmarks.paper [--sinkhorn]

Every figure is a mean over three seeds, with the true response. `published.csv` holds the tables of
Yang, Hwang, Shi and Peng: the share of the voxels with so many fibres in which so many were found.
"""

import csv
import logging
from collections.abc import Sequence
from dataclasses import astuple

import click
import numpy as np

from benchmarks.judges.trials import PAPER_SETTINGS, SEEDS
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import CHECKOUT
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.evaluation.paper_phantom import paper_phantom
from narm_cli.evaluation.phantom import Phantom
from narm_cli.evaluation.scoring import CountScores, count_scores

Setting = tuple[int, int, int]

ROWS = {
    "narm-ot": FitOptions(method="narm-ot"),
    "narm-h": FitOptions(method="narm-h"),
    "narm-ot-1": FitOptions(method="narm-ot-1"),
    "pmarm c0=0.1 γ=20": FitOptions(method="pmarm", c0=0.1, gamma=20),
    "pmarm c0=0.05 γ=10": FitOptions(method="pmarm", c0=0.05, gamma=10),
    "sn-lasso": FitOptions(method="sn-lasso"),
}

# The paper's voxels with no, one and two fibres.
_PUBLISHED_VOXELS = np.array([238, 419, 343])
_ERRORS = ["One-fibre error (°)", "Two-fibre error (°)"]


def published() -> dict[tuple[Setting, str], np.ndarray]:
    """The paper's confusion matrix (3, 4) for each setting and row."""
    with (CHECKOUT / "benchmarks" / "data" / "published.csv").open(
        encoding="utf-8", newline=""
    ) as file:
        _, *lines = csv.reader(file)
    return {
        ((int(n), int(b), int(snr)), row): np.array(shares, float).reshape(3, 4)
        for n, b, snr, row, *shares in lines
    }


def published_misclassified(confusion: np.ndarray) -> float:
    return float(1 - np.average(confusion.diagonal(), weights=_PUBLISHED_VOXELS))


def mean_scores(phantoms: Sequence[Phantom], options: FitOptions) -> CountScores:
    scores = [
        count_scores(find_peaks(fit(each.scan, each.responses, options).fod), each.truth)
        for each in phantoms
    ]
    return CountScores(
        *(np.mean(field, axis=0) for field in zip(*map(astuple, scores), strict=True))
    )


def summary_table(scores: dict[Setting, dict[str, CountScores]]) -> str:
    lines, papers = [], published()
    for setting, rows in scores.items():
        for line, (row, ours) in enumerate(rows.items()):
            theirs = published_misclassified(papers[setting, row])
            counts = [number(ours.misclassified, 3), number(theirs, 3)]
            lines.append(["" if line else _title(setting), row, *counts, *_errors(ours)])
    return markdown(["Data", "Method", "Misclassified", "In the paper", *_ERRORS], lines)


def confusion_table(setting: Setting, rows: dict[str, CountScores]) -> str:
    """Under each of our rows stands the paper's. "2→1" is two fibres found as one."""
    header = [f"{true}→{found}" for true in range(3) for found in ("0", "1", "2", "3+")]
    lines = []
    for row, ours in rows.items():
        lines.append([row, *(number(share, 3) for share in ours.confusion.flat)])
        lines.append(["*paper*", *(f"*{share:.3f}*" for share in published()[setting, row].flat)])
    return markdown([_title(setting), *header], lines)


def distance_table(phantoms: dict[Setting, Phantom]) -> str:
    """narm-ot with the flow distance and with the paper's Sinkhorn distance, on the same scans."""
    lines = []
    for setting, phantom in phantoms.items():
        for distance in ("flow", "sinkhorn"):
            ours = mean_scores([phantom], FitOptions(method="narm-ot", ot=distance))
            lines.append([_title(setting), distance, number(ours.misclassified, 3), *_errors(ours)])
    return markdown(["Data", "`--ot`", "Misclassified", *_ERRORS], lines)


def _title(setting: Setting) -> str:
    return "{} directions, b={}, SNR {}".format(*setting)


def _errors(scores: CountScores) -> list[str]:
    return [number(scores.one_fibre_error, 2), number(scores.two_fibre_error, 2)]


def _show(name: str, text: str) -> None:
    click.echo(text + "\n")
    publish(name, text)


@click.command()
@click.option(
    "--sinkhorn",
    is_flag=True,
    help="Also score --ot flow against --ot sinkhorn, on one seed of the first setting. Slow.",
)
def main(sinkhorn: bool) -> None:
    """Run the paper's methods on its phantom, and write the tables of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    phantoms = {s: [paper_phantom(*s, seed=seed) for seed in SEEDS] for s in PAPER_SETTINGS}
    scores = {
        setting: {row: mean_scores(seeds, options) for row, options in ROWS.items()}
        for setting, seeds in phantoms.items()
    }
    _show("paper-summary", summary_table(scores))
    _show("paper-tables", "\n\n".join(confusion_table(*item) for item in scores.items()))
    if sinkhorn:
        first = next(iter(phantoms))
        _show("paper-sinkhorn", distance_table({first: phantoms[first][0]}))


if __name__ == "__main__":
    main()
