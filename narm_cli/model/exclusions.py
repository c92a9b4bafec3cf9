"""Lists of volumes, numbered from 0 as in the image file, and their short form: "7,20-22"."""

import operator
import re
from collections.abc import Iterable
from itertools import groupby

from narm_cli.errors import InputError


def volume_numbers(given: Iterable[int] | None) -> tuple[int, ...]:
    """What a user gave as `exclude_volumes`, rising and without repeats."""
    try:
        listed = [] if given is None else list(given)
        numbers = sorted({operator.index(number) for number in listed})
        # A mask of booleans would pass for volumes 0 and 1.
        if not any(isinstance(number, bool) or number < 0 for number in listed):
            return tuple(numbers)
    except TypeError:
        pass
    raise InputError(f"exclude_volumes is {given!r}; give a list of whole numbers from 0.")


def from_ranges(text: str) -> tuple[int, ...]:
    """The numbers of a short form. A range includes both its ends, and may be MRtrix3's "20:22"."""
    numbers: list[int] = []
    for word in text.replace(",", " ").split():
        found = re.fullmatch(r"([0-9]{1,5})(?:[-:]([0-9]{1,5}))?", word)
        if not found or int(found[1]) > int(found[2] or found[1]):
            raise InputError(f"{text!r} is not a list of volumes from 0, such as 7,20-22.")
        numbers += range(int(found[1]), int(found[2] or found[1]) + 1)
    return volume_numbers(numbers)


def ranges(numbers: Iterable[int]) -> str:
    """The short form."""
    groups = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in run] for _, run in groups)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
