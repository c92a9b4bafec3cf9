"""Finding the scans of a BIDS dataset or an HCP tree."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from narm_cli.errors import InputError
from narm_cli.io import bids
from narm_cli.io.deviations import deviations_beside
from narm_cli.io.paths import IMAGE_ENDINGS, MIF_ENDINGS, NIFTI_ENDINGS, is_there
from narm_cli.io.scans import ScanFiles

log = logging.getLogger("narm")

# Where HCP's pipelines put a subject's scan, the preferred place first.
_HCP_FOLDERS = ("T1w/Diffusion{}", "Diffusion{}", "Diffusion{}/data")


@dataclass(frozen=True)
class StudyScan:
    """A scan's files, and the BIDS `entities` that name its outputs.

    `notes` tell what only the study shows of it.
    """

    files: ScanFiles
    entities: dict[str, str]
    notes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def visit(self) -> tuple[str, str | None]:
        """Its participant and session."""
        return self.entities["sub"], self.entities.get("ses")

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())


def find_scans(root: Path) -> list[StudyScan]:
    """Every diffusion scan under `root`, in the order of their names."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the top of a BIDS dataset or an HCP tree.")
    scans: dict[str, StudyScan] = {}
    for scan in [*_bids_scans(root)] or _hcp_scans(root):
        if (other := scans.setdefault(scan.name, scan)) is not scan:
            raise InputError(
                f"{other.files.dwi} and {scan.files.dwi} would both be written as {scan.name}. "
                "Move or rename one of them."
            )
    if not scans:
        raise InputError(
            f"{root} holds no scan named sub-*/[ses-*/]dwi/*_dwi.nii.gz or "
            "*/[T1w/]Diffusion/[data/]data.nii.gz. Give the folder that holds the subjects' "
            "folders."
        )
    return [scans[name] for name in sorted(scans)]


def of_participants(scans: list[StudyScan], labels: Sequence[str]) -> list[StudyScan]:
    """The scans of the participants with these labels, with or without "sub-"; all for none."""
    present = {scan.entities["sub"] for scan in scans}
    if unknown := [label for label in labels if _label(label) not in present]:
        raise InputError(
            f"There is no diffusion scan of participant {', '.join(map(repr, unknown))}. "
            f"Give labels such as '{min(present)}'."
        )
    wanted = set(map(_label, labels)) or present
    return [scan for scan in scans if scan.entities["sub"] in wanted]


def _bids_scans(root: Path) -> Iterator[StudyScan]:
    for folder in sorted([*root.glob("sub-*/dwi"), *root.glob("sub-*/ses-*/dwi")]):
        found = _named(folder, "dwi")
        for path, own in found.items():
            if "sub" not in own:
                log.warning("Leaving out %s, whose name is not a BIDS name.", path)
            elif own.get("part") in ("phase", "imag"):
                log.info("leaving out %s, which is no magnitude image", path)
            elif "desc" not in own and own | {"desc": "preproc"} in found.values():
                log.info("leaving out %s in favour of its preprocessed version", path)
            else:
                entities = {k: v for k, v in own.items() if (k, v) != ("desc", "preproc")}
                mask, grad_dev = (_companion(folder, own, kind) for kind in ("mask", "graddev"))
                files = ScanFiles(path, mask=mask, grad_dev=grad_dev, needs_grad_dev=False)
                yield StudyScan(files, entities)


def _companion(folder: Path, scan: dict[str, str], suffix: str) -> Path | None:
    """The image in the scan's space that shares most of its entities and has no others.

    A mask must be one of the brain.
    """
    fitting = []
    for path, own in _named(folder, suffix).items():
        if suffix == "mask" and {own.pop("desc", "brain"), own.pop("label", "brain")} != {"brain"}:
            continue
        if own and own.get("space") == scan.get("space") and own.items() <= scan.items():
            fitting.append((-len(own), path))
    return min(fitting)[1] if fitting else None


def _named(folder: Path, suffix: str) -> dict[Path, dict[str, str]]:
    """The folder's images with this BIDS suffix, and their other entities.

    MRtrix3's images count only where there is no NIfTI one: beside those they are working copies.
    """
    nifti, mif = (
        [path for ending in endings for path in folder.glob(f"[!.]*_{suffix}{ending}")]
        for endings in (NIFTI_ENDINGS, MIF_ENDINGS)
    )
    if nifti and mif:
        log.info("leaving out %s in favour of the NIfTI images", ", ".join(map(str, sorted(mif))))
    return {
        path: {k: v for k, v in (bids.entities(path) or {}).items() if k != "suffix"}
        for path in sorted(nifti or mif)
    }


def _hcp_scans(root: Path) -> Iterator[StudyScan]:
    is_one_subject = (root / "T1w").is_dir() or (root / "Diffusion").is_dir()
    for subject in [root.resolve()] if is_one_subject else sorted(root.glob("[!.]*")):
        for variant, extra in (("", {}), ("_7T", {"acq": "7T"})):
            images = (_image(subject / folder.format(variant), "data") for folder in _HCP_FOLDERS)
            if dwi := next(filter(None, images), None):
                mask, grad_dev = _image(dwi.parent, "nodif_brain_mask"), deviations_beside(dwi)
                files = ScanFiles(dwi, mask=mask, grad_dev=grad_dev, needs_grad_dev=False)
                yield StudyScan(files, {"sub": _label(subject.name), **extra})


def _image(folder: Path, stem: str) -> Path | None:
    return next(filter(is_there, (folder / f"{stem}{ending}" for ending in IMAGE_ENDINGS)), None)


def _label(name: str) -> str:
    return re.sub(r"[^a-zA-Z0-9+]", "", name.removeprefix("sub-"))
