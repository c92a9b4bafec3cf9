"""The two images that tell how sure each peak is."""

from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.estimators.confidence import Confidence
from narm_cli.io.images.writer import save_image
from narm_cli.io.outputs import together
from narm_cli.io.paths import PathLike


def confidence_files(folder: Path) -> tuple[Path, Path]:
    """The names of the cones and of the probabilities."""
    return folder / "cone95.nii.gz", folder / "probability.nii.gz"


def save_confidence(folder: PathLike, confidence: Confidence | None) -> None:
    """Write the images of `narm fit --confidence`: a volume a peak, NaN where there is none."""
    write_confidence(*confidence_files(Path(folder)), measured(confidence, folder))


def write_confidence(cones: Path, probabilities: Path, confidence: Confidence) -> None:
    voxels = confidence.peaks.voxels
    with together():
        save_image(cones, confidence.cone95, voxels, fill=np.nan, content="cone95")
        save_image(
            probabilities, confidence.probability, voxels, fill=np.nan, content="probability"
        )


def measured(confidence: Confidence | None, folder: PathLike) -> Confidence:
    """A result's `confidence`, which is None unless it was asked for."""
    if confidence is None:
        raise InputError(
            f"{folder} cannot be written: the fit has no confidence. Give fit confidence=True."
        )
    return confidence
