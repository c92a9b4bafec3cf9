"""File names, and opening an input so that each way of failing gets its own message."""

import os
from pathlib import Path
from typing import BinaryIO

from narm_cli.errors import InputError

PathLike = str | os.PathLike[str]

IMAGE_ENDINGS = (".nii.gz", ".nii")


def image_stem(path: Path) -> str:
    """The name of an image without its ending."""
    ending = next((e for e in IMAGE_ENDINGS if path.name.lower().endswith(e)), path.suffix)
    return path.name.removesuffix(path.name[len(path.name) - len(ending) :])


def beside(image: Path, ending: str) -> Path:
    """The file with the image's stem and another ending."""
    return image.parent / (image_stem(image) + ending)


def is_there(path: Path) -> bool:
    """Whether the name is taken, if only by a broken link."""
    return os.path.lexists(path)


def open_input(path: Path) -> BinaryIO:
    """`path`, open for reading bytes."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        if path.is_symlink():
            raise InputError(
                f"{path} is a link to a missing file. In a DataLad dataset, run `datalad get`."
            ) from None
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name the file inside it.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from error
