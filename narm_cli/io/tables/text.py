"""Tables of numbers in text files, as people and their programs really save them."""

import codecs
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io.paths import open_input

LARGEST_TEXT = 4 * 2**20

_NUMBER = re.compile(
    r"[+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]+)?|nan|inf(inity)?)", re.I | re.A
)
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+(e[+-]?[0-9]+)?", re.I)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
# Excel's "sep=;" line counts as a comment, but a cell such as #DIV/0! does not.
_COMMENT = re.compile(r"#(?!N/A|(?:DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])|^\s*%|^\"?sep=")
# A line in which no word is or starts like a number.
_HEADING = re.compile(
    r"[\s,;\"']*(?:(?!(?:nan|inf|infinity)\b)[^\s\d,;\"'+.#-][^\s,;\"']*+[\s,;\"']*+)++", re.I
)
_COLUMN = re.compile(r"\b(?:(?:g|bvec)?_?([xyz])|b(?:_?val(?:ue)?s?)?)\b")
# The typographic minus and dash, and the end-of-file mark of DOS.
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\ufeff": "", "\x1a": ""})

_Lines = dict[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """The `values` (rows, columns) of a file, and the text of its `comments`."""

    values: np.ndarray
    comments: list[str]


def read_table(path: Path, expected_count: int | None = None) -> Table:
    """Read numbers separated by any mix of spaces, tabs, commas and semicolons.

    "0,5 1,5" is read with decimal commas, unless only the other reading has `expected_count`
    numbers. Lines of headings above them are skipped.
    """
    texts = {}
    comments = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), start=1):
        data, *comment = _COMMENT.split(line.translate(_PLAIN), maxsplit=1)
        comments += [text.strip() for text in comment]
        if re.search(r"[^\s,;\"']", data):
            texts[number] = data
    heading = ""
    for number in list(takewhile(lambda n: _HEADING.fullmatch(texts[n]), list(texts)[:-1])):
        heading = texts.pop(number)
    if not texts:
        raise InputError(f"{path} holds no numbers. Check that it was saved or copied whole.")
    lines = _resolve_commas(_words(texts), expected_count, path)
    _refuse_thousands(lines, expected_count, path)
    return Table(_in_order(_to_array(lines, path), heading), comments)


def _in_order(values: np.ndarray, heading: str) -> np.ndarray:
    """The columns as x, y, z and b, if the heading names those."""
    names = [axis or "b" for axis in _COLUMN.findall(heading.lower())]
    if sorted(names) != sorted(usual := "xyzb"[: values.shape[1]]) or len(usual) < values.shape[1]:
        return values
    return values[:, [names.index(name) for name in usual]]


def read_text(path: Path) -> str:
    """The text of a small file in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    with open_input(path) as stream:
        data = stream.read(LARGEST_TEXT + 1)
    if len(data) > LARGEST_TEXT:
        raise InputError(
            f"{path} is larger than the limit of {LARGEST_TEXT // 2**20} MiB for a text file. "
            "Check that it is the right file."
        )
    # What a code page adds to ASCII can only stand in comments, so it need not be guessed.
    text = data.decode(_encoding(data), errors="replace").rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path, or save it as plain text.")
    return text


def format_rows(rows: np.ndarray) -> str:
    """One line for each row of a matrix, to ten digits."""
    return "".join(" ".join(f"{value + 0.0:.10g}" for value in row) + "\n" for row in rows)


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.match(rb"([^\0]\0){2}", data):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){2}", data):
        return "utf-16-be"
    return "utf-8-sig"


def _words(texts: dict[int, str]) -> _Lines:
    """Each line, split at everything but the commas that could be part of a number."""
    if any('"' in text for text in texts.values()):
        # A spreadsheet quotes the cells that hold a comma, so the other commas separate.
        texts = {
            number: " ".join(
                part if place % 2 else part.replace(",", " ")
                for place, part in enumerate(text.split('"'))
            )
            for number, text in texts.items()
        }
    return {number: re.sub("[;']", " ", text).split() for number, text in texts.items()}


def _resolve_commas(lines: _Lines, expected_count: int | None, path: Path) -> _Lines:
    """Turn each comma into a separator or, in a file that allows it, into a decimal point."""
    split = {n: " ".join(words).replace(",", " ").split() for n, words in lines.items()}
    words = [word for line in lines.values() for word in line]
    with_comma = [word for word in words if "," in word]
    if (
        any("." in word for word in words)
        or not all(map(_DECIMAL_COMMA.fullmatch, with_comma))
        or sum(map(len, split.values())) in (expected_count, len(words))
    ):
        return split
    if all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        raise InputError(
            f"{path}: the comma in '{with_comma[0]}' could mark decimals or thousands. "
            "Write numbers with a decimal point and no thousands separator."
        )
    return {n: [word.replace(",", ".") for word in line] for n, line in lines.items()}


def _refuse_thousands(lines: _Lines, expected_count: int | None, path: Path) -> None:
    """Name the cause where "2 000" has made two numbers of one."""
    if expected_count is None or sum(map(len, lines.values())) <= expected_count:
        return
    for number, words in lines.items():
        if split := re.search(r"\b[0-9]{1,2} 0[0-9]{2}\b", " ".join(words)):
            raise InputError(
                f"{path}, line {number}: '{split[0]}' reads as two numbers. "
                "Write numbers with no thousands separator."
            )


def _to_array(lines: _Lines, path: Path) -> np.ndarray:
    for number, words in lines.items():
        if odd := next((word for word in words if not _NUMBER.fullmatch(word)), None):
            raise InputError(
                f"{path}, line {number}: '{odd[:30]}' is not a number. "
                "Correct it, or start the line with # if it is a comment."
            )
    first = min(lines)
    for number, words in lines.items():
        if len(words) != len(lines[first]):
            raise InputError(
                f"{path}: line {number} has {len(words)} numbers, but line {first} has "
                f"{len(lines[first])}. Look for a missing value or a stray separator."
            )
    return np.array([[float(word) for word in words] for words in lines.values()])
