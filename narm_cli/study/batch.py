"""A study from its input folder to its derivatives."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

from narm_cli.errors import BatchError, InputError, OutputError
from narm_cli.estimators.fitting import require_confidence
from narm_cli.estimators.options import FitOptions
from narm_cli.io.outputs import new_file
from narm_cli.io.paths import is_there
from narm_cli.io.results.sidecars import load_sidecar, to_json
from narm_cli.io.scans import ScanFiles
from narm_cli.io.tables.responses import load_responses, save_responses
from narm_cli.jobs.fit import FitJob, RecordedFit, require_tissues
from narm_cli.runtime.messages import counted
from narm_cli.study import summary
from narm_cli.study.comparability import warn_if_mixed_methods, warn_if_mixed_settings
from narm_cli.study.derivatives import (
    Derivatives,
    remove_images,
    remove_stale_tissues,
    start_dataset,
)
from narm_cli.study.discovery import StudyScan, find_scans, of_participants
from narm_cli.study.group_response import GroupResponse, checksum
from narm_cli.study.multipart import with_multipart_notes
from narm_cli.study.parts import bids_fields, save_parts
from narm_cli.study.runners import Runner, RunnerLostError
from narm_cli.study.screening import reasons_to_leave_out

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
    auto_mask: bool = False
    b0_threshold: float | None = None
    confidence: bool = False
    five_tissues: bool = False

    def run(self, run_tasks: Runner) -> None:
        if self.confidence:
            require_confidence(self.options)
        if self.five_tissues:
            require_tissues(self.options)
        everyone, chosen, left_out = self._scans()
        if self.responses:
            load_responses(*self.responses)
        start_dataset(self.out, self.source)
        table = self.out / summary.TABLE
        try:
            job = self
            if self.group_response:
                group = GroupResponse(self.out, self.options, self.command, self.force)
                job = replace(self, responses=group.files(everyone, chosen, run_tasks))
            failed = job._fit_all([Derivatives(self.out, scan) for scan in chosen], run_tasks)
        except RunnerLostError as error:
            summary.write_summary(self.out, everyone, left_out)
            raise BatchError(
                f"{error} The scans that are left are pending in {table}; run the same command "
                "again to fit them."
            ) from error
        outcomes = summary.write_summary(self.out, everyone, left_out)
        warn_if_mixed_methods(outcomes)
        warn_if_mixed_settings(outcomes)
        if failed:
            raise BatchError(
                f"{len(failed)} of {len(chosen)} scans failed: {', '.join(sorted(failed))}. "
                f"The reasons are in {table}; mend them and run the same command again."
            )
        log.info("wrote %s and %s", table, self.out / summary.PAGE)

    def _scans(self) -> tuple[list[StudyScan], list[StudyScan], dict[str, str]]:
        """All the study's scans, those of this job, and why each other image is left out."""
        found = [replace(s, files=self._as_asked(s.files)) for s in find_scans(self.source)]
        named = of_participants(found, self.labels)
        left_out = reasons_to_leave_out(found)
        for scan in named:
            if why := left_out.get(scan.name):
                log.info("leaving out %s: %s", scan.files.dwi, why)
                Derivatives(self.out, scan).record_outcome(None)
        if not (chosen := [scan for scan in named if scan.name not in left_out]):
            raise InputError(
                f"There is no diffusion scan to fit: {named[0].files.dwi} is left out because "
                f"{left_out[named[0].name]}. Check the folder and the labels."
            )
        everyone = [scan for scan in found if scan.name not in left_out]
        return everyone, with_multipart_notes(chosen), left_out

    def _as_asked(self, files: ScanFiles) -> ScanFiles:
        return replace(files, auto_mask=self.auto_mask, b0_threshold=self.b0_threshold)

    def _fit_all(self, scans: list[Derivatives], run_tasks: Runner) -> list[str]:
        """Fit those that are not finished, and name those that fail."""
        settings = self._settings()
        waiting = {}
        for files in scans:
            if self.force or not files.is_finished():
                waiting[files.scan.name] = files
            else:
                _require_same_settings(files, settings)
                for flag, (is_wanted, images) in self._extras(files).items():
                    if is_wanted and not all(map(is_there, images)):
                        raise OutputError(
                            f"{files.fod} was fitted without {flag}. Use --force to fit it again."
                        )
                files.record_outcome(None)
        finished = len(scans) - len(waiting)
        log.info("%s to fit; skipping %d finished", counted(len(waiting), "scan"), finished)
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
            self._save(job, files, fitted, settings)
        remove_stale_tissues(files.responses, fitted.result.responses)
        if fitted.result.fractions is None:
            remove_images(files.fractions, files.gm, files.csf)
        for is_wanted, images in self._extras(files).values():
            if not is_wanted:
                remove_images(*images)

    def _extras(self, files: Derivatives) -> dict[str, tuple[bool, Sequence[Path]]]:
        """For each flag that adds images: whether it was given, and those images."""
        return {
            "--confidence": (self.confidence, files.confidence),
            "--5tt": (self.five_tissues, [files.five_tissues]),
        }

    def _save(
        self, job: FitJob, files: Derivatives, fitted: RecordedFit, settings: dict[str, object]
    ) -> None:
        from narm_cli.study.overview import overview

        figures, thumbnail = overview(fitted.scan, fitted.result)
        record = fitted.record | bids_fields(files.scan, fitted.record)
        record |= {"batch_settings": settings, "white_matter": figures}
        job.save(replace(fitted, record=record))
        save_responses(files.responses, fitted.result.responses, command=self.command)
        save_parts(files, fitted.result, record, with_five_tissues=self.five_tissues)
        with new_file(files.thumbnail) as stream:
            stream.write(thumbnail)

    def _job_of(self, files: Derivatives) -> FitJob:
        return FitJob(
            scan_files=files.scan.files,
            notes=files.scan.notes,
            responses=self.responses,
            options=self.options,
            basis=self.basis,
            command=self.command,
            force=True,
            fod=files.fod,
            peaks=files.peaks,
            fractions=files.fractions,
            gm=files.gm,
            csf=files.csf,
            five_tissues=files.five_tissues if self.five_tissues else None,
            needs_fractions=False,
            report=files.report,
            needs_confidence=self.confidence,
        )

    def _settings(self) -> dict[str, object]:
        """What must be the same for all scans of a study. Defaults are left out."""
        chosen = {
            field.name: getattr(self.options, field.name)
            for field in fields(self.options)
            if getattr(self.options, field.name) != field.default
        }
        chosen |= {"method": self.options.method, "basis": self.basis}
        if self.auto_mask:
            chosen["auto_mask"] = True
        if self.b0_threshold is not None:
            chosen["b0_threshold"] = self.b0_threshold
        if self.responses:
            chosen["response"] = checksum(self.responses)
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
