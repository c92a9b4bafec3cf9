"""Markdown tables, and their places between marker comments in the docs."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import click

from benchmarks.support.workspace import CHECKOUT, UnavailableError

DOCS, README = CHECKOUT / "docs", CHECKOUT / "README.md"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def number(value: float, digits: int) -> str:
    """A figure for a table; a dash where there is none."""
    return "–" if math.isnan(value) else f"{value:.{digits}f}"


def publish(name: str, text: str) -> None:
    """Put `text` between `<!-- begin NAME -->` and `<!-- end NAME -->`, on the page with them."""
    page, before, _, after = _place_of(name)
    page.write_text(f"{before}\n\n{text}\n\n{after}", encoding="utf-8")


def published(name: str) -> list[dict[str, str]]:
    """The rows of the table that stands there, each by its header."""
    lines = [line for line in _place_of(name)[2].splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def _place_of(name: str) -> tuple[Path, str, str, str]:
    """The page, and its text up to the first marker, between the two, and from the second on."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    for page in [*DOCS.rglob("*.md"), README]:
        before, _, rest = page.read_text(encoding="utf-8").partition(begin)
        inside, closed, after = rest.partition(end)
        if closed:
            return page, before + begin, inside, end + after
    raise ValueError(f"No page in {DOCS} has {begin} followed by {end}")


def publish_rows(name: str, rows: Callable[[], Iterable[Sequence[str]]]) -> None:
    """Print and publish a table whose first row is its header, unless a scan is missing."""
    try:
        header, *body = rows()
    except UnavailableError as error:
        click.echo(f"Leaving the table of {name} as it is. {error}", err=True)
        return
    click.echo(text := markdown(header, body))
    publish(name, text)
