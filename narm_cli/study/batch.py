"""A study from its input folder to its derivatives."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

from narm_cli.errors import BatchError, InputError, OutputError
from narm_cli.estimators.options import FitOptions
from narm_cli.io.results.peaks import PEAKS_ENCODING
from narm_cli.io.results.sidecars import load_sidecar, save_sidecar, to_json
from narm_cli.io.tables.responses import load_response, load_responses, save_responses
from narm_cli.jobs.fit import FitJob
from narm_cli.study.derivatives import (
    Derivatives,
    remove_stale_tissues,
    start_dataset,
    write_summary,
)
from narm_cli.study.discovery import find_scans, of_participants
from narm_cli.study.group_response import GroupResponse
from narm_cli.study.runners import Runner

log = logging.getLogger("narm")


@dataclass(frozen=True, kw_only=True)
class BatchJob:
    """The arguments of `narm batch`."""

    source: Path
    out: Path
    labels: Sequence[str]
    group_response: bool
    responses: tuple[Path, ...]
    options: FitOptions
    basis: str
    command: str
    force: bool

    def run(self, run_tasks: Runner) -> None:
        everyone = find_scans(self.source)
        chosen = of_participants(everyone, self.labels)
        if self.responses:
            load_responses(*self.responses)
        start_dataset(self.out, self.source)
        job = self
        if self.group_response:
            group = GroupResponse(self.out, self.options, self.command, self.force)
            job = replace(self, responses=group.files(everyone, chosen[0], run_tasks))
        failed = job._fit_all([Derivatives(self.out, scan) for scan in chosen], run_tasks)
        summary = write_summary(self.out, everyone)
        if failed:
            raise BatchError(
                f"{len(failed)} of {len(chosen)} scans failed: {', '.join(sorted(failed))}. "
                f"The reasons are in {summary}; mend them and run the same command again."
            )
        log.info("wrote %s", summary)

    def _fit_all(self, scans: list[Derivatives], run_tasks: Runner) -> list[str]:
        """Fit those that are not finished, and name those that fail."""
        settings = self._settings()
        waiting = {}
        for files in scans:
            if self.force or not files.is_finished():
                waiting[files.scan.name] = files
            else:
                _require_same_settings(files, settings)
                files.record_outcome(None)
        log.info("%d scans to fit; skipping %d finished", len(waiting), len(scans) - len(waiting))
        tasks = {name: partial(self._fit, files, settings) for name, files in waiting.items()}
        failed = []
        for number, (name, failure) in enumerate(run_tasks(tasks), start=1):
            waiting[name].record_outcome(failure)
            if failure is None:
                log.info("%s is done (%d of %d)", name, number, len(tasks))
            else:
                log.error("%s failed (%d of %d): %s", name, number, len(tasks), failure)
                failed.append(name)
        return failed

    def _fit(self, files: Derivatives, settings: dict[str, object]) -> None:
        if files.is_finished() and not self.force:
            return
        log.info("fitting %s", files.scan.name)
        job = self._job_of(files)
        outputs = replace(job.outputs(), folders=[files.fod.parent])
        outputs.check()
        fitted = job.estimate()
        with outputs.writing():
            job.save(replace(fitted, record=fitted.record | {"batch_settings": settings}))
            save_responses(files.responses, fitted.result.responses, command=self.command)
            save_sidecar(files.peaks, {"command": self.command, **PEAKS_ENCODING})
        remove_stale_tissues(files.responses, fitted.result.responses)
        if fitted.result.fractions is None:
            files.fractions.unlink(missing_ok=True)

    def _job_of(self, files: Derivatives) -> FitJob:
        return FitJob(
            scan_files=files.scan.files,
            responses=self.responses,
            options=self.options,
            basis=self.basis,
            command=self.command,
            force=True,
            fod=files.fod,
            peaks=files.peaks,
            fractions=files.fractions,
            needs_fractions=False,
            report=files.report,
        )

    def _settings(self) -> dict[str, object]:
        """What must be the same for all scans of a study. Defaults are left out."""
        chosen = {
            field.name: getattr(self.options, field.name)
            for field in fields(self.options)
            if getattr(self.options, field.name) != field.default
        }
        chosen |= {"method": self.options.method, "basis": self.basis}
        if self.responses:
            rows = sorted(load_response(path).coefficients.tobytes() for path in self.responses)
            chosen["response"] = hashlib.sha256(b"".join(rows)).hexdigest()[:16]
        return json.loads(to_json(chosen))


def _require_same_settings(files: Derivatives, settings: dict[str, object]) -> None:
    try:
        earlier = load_sidecar(files.fod).get("batch_settings", settings)
    except InputError:
        return  # The summary tells of a damaged sidecar.
    if changed := sorted(k for k in earlier | settings if earlier.get(k) != settings.get(k)):
        raise OutputError(
            f"{files.fod} was fitted with another {' and '.join(changed)}. "
            "Write to another folder, or use --force to fit it again."
        )
