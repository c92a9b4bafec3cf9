"""Markdown tables, and their places between marker comments in the docs."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import click

from benchmarks.support.workspace import CHECKOUT, UnavailableError

DOCS = CHECKOUT / "docs"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def number(value: float, digits: int) -> str:
    """A figure for a table; a dash where there is none."""
    return "–" if math.isnan(value) else f"{value:.{digits}f}"


def publish(name: str, text: str, docs: Path = DOCS) -> None:
    """Put `text` between `<!-- begin NAME -->` and `<!-- end NAME -->`, on the page with them."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    for page in docs.rglob("*.md"):
        before, _, rest = page.read_text(encoding="utf-8").partition(begin)
        _, closed, after = rest.partition(end)
        if closed:
            page.write_text(f"{before}{begin}\n\n{text}\n\n{end}{after}", encoding="utf-8")
            return
    raise ValueError(f"No page in {docs} has {begin} followed by {end}")


def publish_rows(name: str, rows: Callable[[], Iterable[Sequence[str]]]) -> None:
    """Print and publish a table whose first row is its header, unless a scan is missing."""
    try:
        header, *body = rows()
    except UnavailableError as error:
        click.echo(f"Leaving the table of {name} as it is. {error}", err=True)
        return
    click.echo(text := markdown(header, body))
    publish(name, text)
