"""The README's table, from the tables that the other benchmarks have published.

    python -m benchmarks.headline

The rule: a row sums up every scan of one benchmark, whether narm wins there or not.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from benchmarks.judges.rules import Figures
from benchmarks.peers.mrtrix import CSD, MRTRIX_PEERS
from benchmarks.support import tables

_OURS = ("narm", "narm-plus", "narm, lmax 8")


@dataclass(frozen=True)
class _Row:
    """Each of the `scans` has a figure for "narm", and for each MRtrix3 pipeline that ran."""

    measure: str
    data: str
    scans: Sequence[Figures]
    higher_is_better: bool
    form: str

    def cells(self) -> list[str]:
        best = max if self.higher_is_better else min
        ours = [scan["narm"] for scan in self.scans]
        bests = [best(x for name, x in scan.items() if name != "narm") for scan in self.scans]
        sign = 1 if self.higher_is_better else -1
        leads = [np.sign(sign * (a - b)) for a, b in zip(ours, bests, strict=True)]
        tally = ", ".join(str(leads.count(lead)) for lead in (1, 0, -1))
        columns = (ours, [scan[CSD] for scan in self.scans], bests)
        return [self.measure, self.data, *map(self._spread, columns), tally]

    def _spread(self, values: Sequence[float]) -> str:
        middle, low, high = (self.form.format(pick(values)) for pick in (median, min, max))
        return middle if low == high else f"{middle} ({low} to {high})"


def _figures(cells: dict[str, str]) -> Figures:
    """The leading numbers of the cells that belong to narm's default and to MRtrix3."""
    figures = {}
    for name, cell in cells.items():
        number = re.match(r"[\d.]+", cell)
        if number and (name in _OURS or name.partition(",")[0] in MRTRIX_PEERS):
            figures["narm" if name in _OURS else name] = float(number[0])
    return figures


def _by_column(measure: str, *families: str) -> list[Figures]:
    rows = [row for family in families for row in tables.published(f"accuracy-{family}")]
    return [_figures(row) for row in rows if row["Measure"] == measure]


def _tracked(phantom: str) -> list[Figures]:
    scans, name = dict[str, dict[str, str]](), ""
    for row in tables.published("tracking-iFOD2"):
        name = row["Phantom"] or name
        scans.setdefault(name, {})[row["FOD"]] = row["Valid"]
    return [_figures(cells) for name, cells in scans.items() if name.startswith(phantom)]


def _rows() -> Iterator[_Row]:
    share, angle, valid = "{:.0%}", "{:.1f}°", "Valid streamlines"
    yield _Row(valid, "Simulated ISBI 2013 phantom", _tracked("ISBI"), True, share)
    yield _Row(valid, "Real scan of the FiberCup phantom", _tracked("FiberCup"), True, share)
    scans = [_figures(row) for row in tables.published("callosum")]
    yield _Row(
        "Callosal streamlines that run laterally", "Real brains; no truth", scans, True, share
    )

    data = "Simulated crossings, implanted in real scans"
    scans = _by_column("Weakest bundle found", "minor-fibres", "minor-fibres-held-out")
    yield _Row("Weakest fibre found", data, scans, True, share)
    scans = _by_column("False peaks per voxel", "minor-fibres", "minor-fibres-held-out")
    yield _Row("False peaks per voxel", data, scans, False, "{:.2f}")
    scans = _by_column("Equal pairs resolved", "implants", "implants-held-out")
    yield _Row("Crossings of 40° to 70° resolved", data, scans, True, share)

    for family, data in (
        ("flat-fans-held-out", "with flat fans"),
        ("fanned-held-out", "with round fans, of the shape that narm assumes"),
        ("held-out", "without fans"),
    ):
        scans = _by_column("Two-way angle (°)", family)
        yield _Row("Angular error", f"Simulated anatomy {data}; held out", scans, False, angle)
    scans = _by_column("Main peak (°)", "repeats")
    yield _Row("Angle to MRtrix3's fit of other scans", "Real repeats", scans, False, angle)


def table() -> str:
    header = ["Measure", "Data", "narm", "`csd`", "MRtrix3's best", "Scans won, tied, lost"]
    time = {row["FOD"]: row for row in tables.published("tracking-time")}["narm, lmax 8"]
    fit = {row["Job"]: row for row in tables.published("speed-default")}["`narm fit`"]
    return (
        f"{tables.markdown(header, [row.cells() for row in _rows()])}\n\n"
        f"On a whole brain narm takes {fit['Ratio']} the time of `dwidenoise` and `csd`, or "
        f"{time['Both']} with the tracking of 100,000 streamlines."
    )


if __name__ == "__main__":
    tables.publish("headline", table())
