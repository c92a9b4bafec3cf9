"""The scans of a BIDS dataset."""

import os
from collections.abc import Sequence
from pathlib import Path

from narm_cli.io import bids
from narm_cli.io.images.headers import conversion_advice, is_foreign
from narm_cli.io.paths import IMAGE_ENDINGS, MIF_ENDINGS, NIFTI_ENDINGS, beside
from narm_cli.io.scans import ScanFiles
from narm_cli.study.inventory import Inventory, StudyScan

_IN_SUBJECT = "[ses-*/]dwi/*_dwi.nii.gz"
PATTERN = f"sub-*/{_IN_SUBJECT}"


def add_subject(found: Inventory, subject: Path) -> None:
    """Add what the folder of a subject holds. If that is no scan, the subject is left out."""
    before, entries = len(found), found.entries(subject)
    sessions = [found.entries(path) for name, path in entries.items() if name.startswith("ses-")]
    for folder in (visit["dwi"] for visit in (entries, *sessions) if "dwi" in visit):
        so_far = len(found)
        _add_images(found, list(found.entries(folder).values()))
        if len(found) == so_far:
            found.leave_out(folder, "it holds no image named *_dwi.nii[.gz] or *_dwi.mif[.gz]")
    if len(found) == before and os.path.isdir(subject):  # noqa: PTH112 (Path's can raise.)
        found.leave_out(subject, f"it holds no {_IN_SUBJECT}")


def _add_images(found: Inventory, paths: Sequence[Path]) -> None:
    named = _named(paths, "dwi")
    for path, own in named.items():
        if "sub" not in own:
            why = "its name is not a BIDS name, whose labels hold only letters and digits"
            found.leave_out(path, f"{why}. Rename it", is_surprising=True)
        elif own.get("part") in ("phase", "imag"):
            found.leave_out(path, "it is no magnitude image")
        elif "desc" not in own and own | {"desc": "preproc"} in named.values():
            found.leave_out(path, "its preprocessed version is fitted")
        else:
            entities = {k: v for k, v in own.items() if (k, v) != ("desc", "preproc")}
            mask, grad_dev = (_companion(paths, own, kind) for kind in ("mask", "graddev"))
            files = ScanFiles(path, mask=mask, grad_dev=grad_dev)
            found.scans.append(StudyScan(files, entities))
    for path in paths:
        if path not in named:
            _add_other(found, path, paths, has_scans=bool(named))


def _add_other(found: Inventory, path: Path, paths: Sequence[Path], *, has_scans: bool) -> None:
    """List a file that is not taken, if it looks like a scan."""
    has_table = beside(path, ".bval") in paths or beside(path, ".b") in paths
    if path.name.endswith(tuple(f"_dwi{ending}" for ending in MIF_ENDINGS)):
        found.leave_out(path, "the NIfTI images beside it are fitted")
    elif is_foreign(path) and "_dwi." in path.name:
        why = f"narm does not read its format. {conversion_advice(path)}".removesuffix(".")
        found.leave_out(path, why, is_surprising=not has_scans)
    elif has_table and path.name.lower().endswith(IMAGE_ENDINGS) and "_sbref." not in path.name:
        why = "its name does not end in _dwi.nii[.gz] or _dwi.mif[.gz]"
        found.leave_out(path, why, is_surprising=not has_scans)


def _companion(paths: Sequence[Path], scan: dict[str, str], suffix: str) -> Path | None:
    """The image in the scan's space that shares most of its entities and has no others.

    A mask must be one of the brain.
    """
    fitting = []
    for path, own in _named(paths, suffix).items():
        if suffix == "mask" and {own.pop("desc", "brain"), own.pop("label", "brain")} != {"brain"}:
            continue
        if own and own.get("space") == scan.get("space") and own.items() <= scan.items():
            fitting.append((-len(own), path))
    return min(fitting)[1] if fitting else None


def _named(paths: Sequence[Path], suffix: str) -> dict[Path, dict[str, str]]:
    """The images with this BIDS suffix, and their other entities.

    MRtrix3's images count only where there is no NIfTI one: beside those they are working copies.
    """
    nifti, mif = (
        [path for path in paths if path.name.endswith(tuple(f"_{suffix}{e}" for e in endings))]
        for endings in (NIFTI_ENDINGS, MIF_ENDINGS)
    )
    return {
        path: {k: v for k, v in (bids.entities(path) or {}).items() if k != "suffix"}
        for path in nifti or mif
    }
