"""Markdown tables, and their places between marker comments in the docs."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.workspace import CHECKOUT

PAGE = CHECKOUT / "docs" / "benchmarks.md"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def number(value: float, digits: int) -> str:
    """A figure for a table; a dash where there is none."""
    return "–" if math.isnan(value) else f"{value:.{digits}f}"


def publish(name: str, text: str, page: Path = PAGE) -> None:
    """Put `text` between `<!-- begin NAME -->` and `<!-- end NAME -->`, or append all three."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    old = page.read_text(encoding="utf-8") if page.exists() else ""
    if begin not in old and end not in old:
        old += f"\n{begin}{end}\n"
    before, _, rest = old.partition(begin)
    _, closed, after = rest.partition(end)
    if not closed:
        raise ValueError(f"{page} does not have {begin} followed by {end}")
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(f"{before}{begin}\n\n{text}\n\n{end}{after}", encoding="utf-8")
