"""summary.tsv and summary.html. Many jobs may write them into one folder."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from narm_cli.io.outputs import together, write_text
from narm_cli.runtime.messages import one_line
from narm_cli.study.derivatives import Derivatives
from narm_cli.study.discovery import StudyScan
from narm_cli.study.outcomes import Outcome, outcome_of
from narm_cli.study.summary_page import render

TABLE, PAGE = "summary.tsv", "summary.html"
_COLUMNS = (
    "scan", "participant_id", "status", "voxels", "skipped_voxels", "unconverged_voxels",
    "median_sigma", "gradient_check", "warnings", "fod", "message",
)  # fmt: skip


def write_summary(
    root: Path, scans: Sequence[StudyScan], left_out: Mapping[str, str]
) -> list[Outcome]:
    """Write a row for each scan, from what is on disk, and return what that was.

    Each job looks again after writing, so the last to write leaves the summary complete. That
    needs no lock, which cluster file systems often lack.
    """
    written = None
    while (outcomes := [outcome_of(Derivatives(root, scan)) for scan in scans]) != written:
        with together():
            write_text(root / TABLE, _table(outcomes))
            write_text(root / PAGE, render(root, outcomes, left_out))
        written = outcomes
    return outcomes


def _table(outcomes: Sequence[Outcome]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, "n/a", delimiter="\t", lineterminator="\n")
    writer.writeheader()
    for outcome in outcomes:
        writer.writerow({column: _as_text(value) for column, value in _row(outcome).items()})
    return text.getvalue()


def _row(outcome: Outcome) -> dict[str, str]:
    files, fit = outcome.files, outcome.fit
    row = {
        "scan": outcome.name,
        "participant_id": f"sub-{files.scan.entities['sub']}",
        "status": outcome.status,
        "message": outcome.failure or "n/a",
    }
    if not fit:
        return row
    return row | {
        **{name: str(count) for name, count in fit.counts.items()},
        "median_sigma": f"{fit.figures['sigma']:.4g}" if "sigma" in fit.figures else "n/a",
        "gradient_check": fit.gradient_check,
        "warnings": str(len(fit.warnings)),
        "fod": files.fod.relative_to(files.root).as_posix(),
        "message": " | ".join(fit.warnings) or "n/a",
    }


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    cell = one_line(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
