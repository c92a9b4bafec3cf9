"""BIDS file names, and the rule by which a file inherits from those above it."""

import json
import os
import re
from pathlib import Path

from narm_cli.errors import InputError
from narm_cli.io.tables.text import read_text
from narm_cli.runtime.messages import note

_NAME = re.compile(r"((?:[a-zA-Z0-9]+-[a-zA-Z0-9+]+_)*)([a-zA-Z0-9]+)\..+")


def entities(path: Path) -> dict[str, str] | None:
    """The key-value pairs of a BIDS name, with its "suffix"; None for any other name."""
    if not (match := _NAME.fullmatch(path.name)):
        return None
    return dict(re.findall(r"([^_-]+)-([^_-]+)", match[1])) | {"suffix": match[2]}


def inherited(image: Path, ending: str) -> Path | None:
    """The nearest file of the dataset with `ending` whose entities are all the image's."""
    own = entities(image)
    if not own or "sub" not in own:
        return None
    for folder in _levels(image, f"sub-{own['sub']}"):
        found = _applicable(folder, ending, own)
        best = sorted(path for count, path in found if count == max(found)[0])
        if len(best) > 1:
            raise InputError(f"Both {best[0]} and {best[1]} apply to {image}. Remove one of them.")
        if best:
            return best[0]
    return None


def metadata(image: Path, key: str) -> object:
    """The value in the nearest JSON file that applies to the image and has `key`, or None.

    A file that cannot be read costs only a note, since no fit depends on it.
    """
    own = entities(image)
    if not own or "sub" not in own:
        return None
    for folder in _levels(image, f"sub-{own['sub']}"):
        for _, path in sorted(_applicable(folder, ".json", own), reverse=True):
            try:
                fields = json.loads(read_text(path))
            except (InputError, ValueError, RecursionError) as error:
                note("Not looking for a %s in %s, which is not valid JSON: %s", key, path, error)
                continue
            if isinstance(fields, dict) and key in fields:
                return fields[key]
    return None


def _applicable(folder: Path, ending: str, own: dict[str, str]) -> list[tuple[int, Path]]:
    """The folder's files whose entities are all among `own`, each after how many it has."""
    return [
        (len(theirs), path)
        for path in folder.glob(f"*{ending}")
        if (theirs := entities(path)) and theirs.items() <= own.items()
    ]


def _levels(image: Path, subject: str) -> list[Path]:
    # Links are not followed: in a DataLad dataset they lead out of the BIDS tree.
    folders = list(Path(os.path.normpath(image.absolute())).parents)
    names = [folder.name for folder in folders[:3]]
    return folders[: names.index(subject) + 2] if subject in names else folders[:1]
