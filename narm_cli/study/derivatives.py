"""The BIDS derivatives that `narm batch` writes. Many jobs may share one output folder."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from narm_cli.errors import OutputError
from narm_cli.io.outputs import Outputs, write_text
from narm_cli.io.paths import is_there
from narm_cli.io.results.sidecars import sidecar_of, to_json
from narm_cli.io.tables.text import read_text
from narm_cli.model.response import Responses
from narm_cli.runtime.messages import one_line
from narm_cli.study.discovery import StudyScan
from narm_cli.version import VERSION

TISSUES = ("wm", "gm", "csf")
# What BIDS does not know: `dwimap` is so far only in its draft for diffusion derivatives. The
# validator does not ignore a folder whose pattern ends in a slash.
_NOT_BIDS = (
    "/failures", "/group", "summary.tsv", "layout_config.json", "*.html", "*_response.txt",
    "*_thumbnail.png", "*_dwimap*",
)  # fmt: skip
# Without the draft's `param` entity, PyBIDS takes each sidecar of a scan for all its images.
_PYBIDS_CONFIG = {
    "name": "narm",
    "entities": [{"name": "param", "pattern": "_param-([a-zA-Z0-9+]+)"}],
}


@dataclass(frozen=True)
class Derivatives:
    """The names of one scan's outputs under `root`."""

    root: Path
    scan: StudyScan

    @property
    def fod(self) -> Path:
        return self._file("wm", "dwimap.nii.gz")

    @property
    def peaks(self) -> Path:
        return self._file("peaks", "dwimap.nii.gz")

    @property
    def fractions(self) -> Path:
        return self._file("fractions", "dwimap.nii.gz")

    @property
    def gm(self) -> Path:
        return self._file("gm", "dwimap.nii.gz")

    @property
    def csf(self) -> Path:
        return self._file("csf", "dwimap.nii.gz")

    @property
    def five_tissues(self) -> Path:
        return self._file("5tt", "dwimap.nii.gz")

    @property
    def confidence(self) -> tuple[Path, Path]:
        """The peaks' cones and probabilities."""
        return self._file("cone95", "dwimap.nii.gz"), self._file("probability", "dwimap.nii.gz")

    @property
    def report(self) -> Path:
        return self._file("wm", "report.html")

    @property
    def thumbnail(self) -> Path:
        return self._file("wm", "thumbnail.png")

    @property
    def responses(self) -> list[Path]:
        """Those that the fit used, for each of `TISSUES`."""
        return [self._file(tissue, "response.txt") for tissue in TISSUES]

    @property
    def own_responses(self) -> list[Path]:
        """The scan's own, which go into a group's mean."""
        return [self.root / "group" / f"{self.scan.name}_{tissue}.txt" for tissue in TISSUES]

    @property
    def failure(self) -> Path:
        return self.root / "failures" / f"{self.scan.name}.txt"

    def is_finished(self) -> bool:
        sidecars = (sidecar_of(self.fod), sidecar_of(self.peaks))
        return all(map(is_there, (self.fod, self.peaks, self.report, self.responses[0], *sidecars)))

    def record_outcome(self, failure: str | None) -> None:
        """Keep the reason of a failure for the summary, or forget an earlier one."""
        # A full disk must not stop the run from naming its failures.
        with suppress(OSError, OutputError):
            if failure is None:
                self.failure.unlink(missing_ok=True)
            else:
                write_text(self.failure, one_line(failure) + "\n")

    def _file(self, param: str, ending: str) -> Path:
        entities = dict(self.scan.entities)
        levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
        last = {"desc": entities.pop("desc")} if "desc" in entities else {}
        entities |= {"model": "narm", "param": param} | last
        name = "".join(f"{key}-{value}_" for key, value in entities.items()) + ending
        return self.root.joinpath(*levels, "dwi", name)


def group_responses(root: Path) -> list[Path]:
    """The mean response of each of `TISSUES`."""
    return [root / "group" / f"mean_{tissue}.txt" for tissue in TISSUES]


def remove_stale_tissues(paths: Sequence[Path], responses: Responses) -> None:
    """Remove the files of `TISSUES` that an earlier run wrote and this one does not have."""
    for path, tissue in zip(paths, TISSUES, strict=True):
        if getattr(responses, tissue) is None:
            path.unlink(missing_ok=True)


def remove_images(*images: Path) -> None:
    """Remove, with their sidecars, images that an earlier run may have written."""
    for image in images:
        image.unlink(missing_ok=True)
        sidecar_of(image).unlink(missing_ok=True)


def start_dataset(root: Path, source: Path) -> None:
    """Mark `root` as narm's derivatives, unless it is another dataset."""
    description = root / "dataset_description.json"
    if root.resolve() == source.resolve() or (is_there(description) and not _is_ours(description)):
        raise OutputError(
            f"{root} holds another dataset. Write to a folder of its own, such as "
            f"{source / 'derivatives' / 'narm'}."
        )
    Outputs(texts=[description], folders=[root], force=True).check()
    _ignore_in_validation(root / ".bidsignore")
    if not is_there(config := root / "layout_config.json"):
        write_text(config, to_json(_PYBIDS_CONFIG))
    if is_there(description):
        return
    fields = {
        "Name": "narm",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "narm", "Version": VERSION}],
    }
    write_text(description, to_json(fields))


def _ignore_in_validation(bidsignore: Path) -> None:
    """Add the patterns that are missing, and keep any of the user's."""
    lines = read_text(bidsignore).splitlines() if is_there(bidsignore) else []
    if missing := [pattern for pattern in _NOT_BIDS if pattern not in lines]:
        write_text(bidsignore, "".join(f"{line}\n" for line in lines + missing))


def _is_ours(description: Path) -> bool:
    try:
        return bool(json.loads(read_text(description))["GeneratedBy"][0]["Name"] == "narm")
    except (ValueError, LookupError, TypeError):
        return False
