"""One scan from its files to its outputs: what `narm fit` does once and `narm batch` many times."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from narm_cli.commands.gradient_check import checked_gradients
from narm_cli.errors import InputError
from narm_cli.estimators import selection
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.estimators.result import FitResult
from narm_cli.io.basis_names import NATIVE
from narm_cli.io.fods import save_fod
from narm_cli.io.image_writer import save_image
from narm_cli.io.maps import map_files, save_maps
from narm_cli.io.outputs import Outputs, write_text
from narm_cli.io.peaks import save_peaks
from narm_cli.io.records import fit_record, scan_record
from narm_cli.io.responses import load_responses
from narm_cli.io.scans import ScanFiles, load_noise_map
from narm_cli.io.sidecars import sidecar_of
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import recorded_warnings

log = logging.getLogger("narm")


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, with the `record` of it for the sidecar."""

    scan: Scan
    result: FitResult
    record: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class FitJob:
    """The inputs, settings and outputs of a fit. Each optional output is None if not wanted.

    Without `needs_fractions`, `fractions` is written only if the fit has any.
    """

    scan_files: ScanFiles
    responses: tuple[Path, ...] = ()
    sigma_map: Path | None = None
    options: FitOptions
    basis: str = NATIVE
    command: str
    force: bool = False
    fod: Path
    peaks: Path | None = None
    fractions: Path | None = None
    needs_fractions: bool = True
    maps: Path | None = None
    report: Path | None = None

    def outputs(self) -> Outputs:
        maps = map_files(self.maps).values() if self.maps else []
        return Outputs(
            images=[self.fod, self.peaks, self.fractions, *maps],
            texts=[sidecar_of(self.fod), self.report],
            folders=[self.maps],
            inputs=[*self.scan_files.paths(), *self.responses, self.sigma_map],
            force=self.force,
        )

    def run(self) -> None:
        outputs = self.outputs()
        outputs.check()
        fitted = self.estimate()
        with outputs.writing():
            self.save(fitted)
        log.info("wrote %s", self.fod)

    def estimate(self) -> Fitted:
        with recorded_warnings() as warnings:
            responses = load_responses(*self.responses) if self.responses else None
            scan, options = self.scan_files.load(), self.options
            if self.sigma_map:
                options = replace(options, sigma=load_noise_map(self.sigma_map, scan))
            if self.fractions and self.needs_fractions:
                _require_tissues(scan, options)
            check = checked_gradients(scan, self.scan_files, quick=True)
            result = fit(scan, responses, options)
        inputs = {**self.scan_files.by_role(), "response": self.responses, "sigma": self.sigma_map}
        record = {
            "command": self.command,
            "inputs": {role: path for role, path in inputs.items() if path},
            "scan": scan_record(scan),
            "gradient_check": check,
            "warnings": warnings,
            **fit_record(result),
        }
        return Fitted(scan, result, record)

    def save(self, fitted: Fitted) -> None:
        result = fitted.result
        save_fod(self.fod, result.fod, basis=self.basis, record=fitted.record)
        if self.fractions and result.fractions is not None:
            save_image(self.fractions, result.fractions, result.fod.voxels, content="wm gm csf")
        if self.report:
            write_text(self.report, _report(fitted))
        if not (self.peaks or self.maps):
            return
        peaks = find_peaks(result.fod)
        if self.peaks:
            save_peaks(self.peaks, peaks)
        if self.maps:
            save_maps(self.maps, result, peaks)


def _report(fitted: Fitted) -> str:
    from narm_cli.report.page import render
    from narm_cli.report.subject import Subject

    record = fitted.record
    return render(
        Subject.of_fit(
            fitted.scan,
            fitted.result,
            gradients=record["gradient_check"],
            warnings=record["warnings"],
            command=record["command"],
        )
    )


def _require_tissues(scan: Scan, options: FitOptions) -> None:
    if options.method != "narm-plus":
        raise InputError(
            f"{options.method} fits white matter only, so it has no fractions to write. "
            "Leave out --fractions, or use narm-plus."
        )
    table = scan.gradients.select(selection.chosen_volumes(scan, options.shells))
    selection.check_tissues_possible(table, scan.name, "Leave out --fractions.")
