"""The BIDS derivatives that `narm batch` writes. Many jobs may share one output folder."""

import csv
import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from narm_cli.errors import InputError, OutputError
from narm_cli.io.outputs import Outputs, write_text
from narm_cli.io.paths import is_there
from narm_cli.io.results.sidecars import load_sidecar, sidecar_of, to_json
from narm_cli.io.tables.text import read_text
from narm_cli.model.response import Responses
from narm_cli.runtime.messages import one_line
from narm_cli.study.discovery import StudyScan
from narm_cli.version import VERSION

TISSUES = ("wm", "gm", "csf")
SUMMARY_COLUMNS = (
    "scan", "participant_id", "status", "voxels", "skipped_voxels", "unconverged_voxels",
    "median_sigma", "gradient_check", "warnings", "fod", "message",
)  # fmt: skip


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
    def report(self) -> Path:
        return self._file("wm", "report.html")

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


def start_dataset(root: Path, source: Path) -> None:
    """Mark `root` as narm's derivatives, unless it is another dataset."""
    description = root / "dataset_description.json"
    if root.resolve() == source.resolve() or (is_there(description) and not _is_ours(description)):
        raise OutputError(
            f"{root} holds another dataset. Write to a folder of its own, such as "
            f"{source / 'derivatives' / 'narm'}."
        )
    Outputs(texts=[description], folders=[root], force=True).check()
    if is_there(description):
        return
    fields = {
        "Name": "narm",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "narm", "Version": VERSION}],
    }
    write_text(root / ".bidsignore", "failures/\ngroup/\nsummary.tsv\n*.html\n*_response.txt\n")
    write_text(description, to_json(fields))


def write_summary(root: Path, scans: Sequence[StudyScan]) -> Path:
    """Write a row for each scan, from what is on disk.

    Each job looks again after writing, so the last to write leaves the table complete. That
    needs no lock, which cluster file systems often lack.
    """
    path, written = root / "summary.tsv", None
    while (table := _summary(root, scans)) != written:
        write_text(path, table)
        written = table
    return path


def _summary(root: Path, scans: Sequence[StudyScan]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, SUMMARY_COLUMNS, "n/a", delimiter="\t", lineterminator="\n")
    writer.writeheader()
    for scan in scans:
        row = {"scan": scan.name, "participant_id": f"sub-{scan.entities['sub']}"}
        row |= _outcome(Derivatives(root, scan))
        writer.writerow({column: _as_text(value) for column, value in row.items()})
    return text.getvalue()


def _outcome(files: Derivatives) -> dict[str, str]:
    with suppress(InputError):
        return {"status": "failed", "message": read_text(files.failure).strip()}
    if not files.is_finished():
        return {"status": "pending"}
    try:
        record = load_sidecar(files.fod)
        return {
            "status": "done",
            **{name: str(record[name]) for name in SUMMARY_COLUMNS if name.endswith("voxels")},
            "median_sigma": f"{record['parameters']['median_sigma']:.4g}",
            "gradient_check": record["gradient_check"]["verdict"],
            "warnings": str(len(record["warnings"])),
            "fod": files.fod.relative_to(files.root).as_posix(),
            "message": " | ".join(record["warnings"]) or "n/a",
        }
    except (InputError, LookupError, TypeError, ValueError):
        return {"status": "failed", "message": f"{sidecar_of(files.fod)} is damaged. Use --force."}


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    cell = one_line(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _is_ours(description: Path) -> bool:
    try:
        return bool(json.loads(read_text(description))["GeneratedBy"][0]["Name"] == "narm")
    except (ValueError, LookupError, TypeError):
        return False
