"""BIDS file names, and the rule by which a file inherits from those above it."""

import os
import re
from pathlib import Path

from narm_cli.errors import InputError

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
        found = [
            (len(theirs), path)
            for path in folder.glob(f"*{ending}")
            if (theirs := entities(path)) and theirs.items() <= own.items()
        ]
        best = sorted(path for count, path in found if count == max(found)[0])
        if len(best) > 1:
            raise InputError(f"Both {best[0]} and {best[1]} apply to {image}. Remove one of them.")
        if best:
            return best[0]
    return None


def _levels(image: Path, subject: str) -> list[Path]:
    # Links are not followed: in a DataLad dataset they lead out of the BIDS tree.
    folders = list(Path(os.path.normpath(image.absolute())).parents)
    names = [folder.name for folder in folders[:3]]
    return folders[: names.index(subject) + 2] if subject in names else folders[:1]
