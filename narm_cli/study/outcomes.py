"""What has become of each scan of a study, by what is on disk."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from narm_cli.errors import InputError
from narm_cli.estimators.methods import method_named
from narm_cli.io.integrity import fault_of
from narm_cli.io.paths import is_there
from narm_cli.io.results.sidecars import LaterFormatError, load_sidecar, sidecar_of
from narm_cli.io.tables.responses import load_response
from narm_cli.io.tables.text import read_text
from narm_cli.study import provenance
from narm_cli.study.derivatives import Derivatives
from narm_cli.version import VERSION


@dataclass(frozen=True)
class FitFacts:
    """What the summaries tell of a finished scan. `figures` holds those that are known, and
    `settings` the options that were not at their defaults. `changes` tell of files that are no
    longer those of the fit."""

    counts: dict[str, int]
    figures: dict[str, float]
    shells: tuple[int, ...]
    gradient_check: str
    alignment: str
    warnings: list[str]
    method: str
    version: str
    has_thumbnail: bool
    settings: dict[str, object]
    changes: list[str]

    @property
    def is_by_earlier_method(self) -> bool:
        then, now = _release(self.version), _release(VERSION)
        return any(then < change <= now for change in method_named(self.method).changed_in)


@dataclass(frozen=True)
class Outcome:
    """A scan is done if it has a `fit`, has failed if it has a `failure`, and else is pending."""

    files: Derivatives = field(compare=False)
    fit: FitFacts | None = None
    failure: str | None = None

    @property
    def name(self) -> str:
        return self.files.scan.name

    @property
    def status(self) -> str:
        return "done" if self.fit else "pending" if self.failure is None else "failed"


def outcome_of(files: Derivatives, *, has_inputs: bool = True) -> Outcome:
    with suppress(InputError):
        return Outcome(files, failure=read_text(files.failure).strip())
    try:
        fit, damage = examine(files, has_inputs=has_inputs)
    except LaterFormatError as error:
        return Outcome(files, failure=str(error))
    return Outcome(files, fit, damage and f"{damage}. Run narm batch again to fit it anew.")


def examine(files: Derivatives, *, has_inputs: bool = True) -> tuple[FitFacts | None, str | None]:
    """The facts of a scan whose outputs are whole, or else their damage; neither if it has none.

    A later narm's outputs are neither, and raise LaterFormatError.
    """
    sidecar = sidecar_of(files.fod)
    if not (is_there(files.fod) or is_there(sidecar)):
        return None, None
    try:
        record = load_sidecar(files.fod)
        damage, changes = provenance.check_outputs(files, record)
        if damage:
            return None, damage
        if has_inputs:
            changes += provenance.changed_inputs(files, record)
        return _facts(record, files, changes), None
    except LaterFormatError:
        raise
    except (InputError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None, f"{sidecar} {fault_of(sidecar) or 'is damaged'}"


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,9}", version)[:3]))


def _facts(record: dict[str, Any], files: Derivatives, changes: list[str]) -> FitFacts:
    return FitFacts(
        counts={
            name: int(record[name]) for name in ("voxels", "skipped_voxels", "unconverged_voxels")
        },
        figures=_figures(record, files),
        shells=tuple(round(b / 100) * 100 for b in record["parameters"]["shells"]),
        gradient_check=str(record["gradient_check"]["verdict"]),
        alignment=str((record.get("alignment") or {}).get("verdict", "not measured")),
        warnings=list(map(str, record["warnings"])),
        method=str(record["parameters"]["method"]),
        version=str(record["narm_version"]),
        has_thumbnail=is_there(files.thumbnail),
        settings=dict(record.get("batch_settings", {})),
        changes=changes,
    )


def _figures(record: dict[str, Any], files: Derivatives) -> dict[str, float]:
    white = record.get("white_matter", {})
    repairs = record.get("repairs")
    alignment = record.get("alignment") or {}
    # Where the scan cannot tell, a small figure would pass for a still head.
    is_known = alignment.get("verdict") in ("ok", "corrected", "misaligned")
    displacements = alignment["displacements"] if is_known else []
    shares = white.get("peak_shares")
    faulty = sum(record[f"{kind}_voxels"] for kind in ("skipped", "unconverged", "failed"))
    figures = {
        "sigma": float(record["parameters"]["median_sigma"]),
        "snr": white.get("snr"),
        "response_fa": _response_fa(record, files),
        "displacement": max((mm for _, mm in displacements), default=None),
        "dropouts": len(repairs["dropouts"]) if repairs else None,
        "troubled": 100 * faulty / record["voxels"],
        "crossings": shares and 100 * sum(shares[1:]),
        "crowded": shares and 100 * shares[3],
        "volume": record["voxels"] * math.prod(record["scan"]["voxel_size"]) / 1000,
    }
    return {name: x for name, x in figures.items() if x is not None and math.isfinite(x)}


def _response_fa(record: dict[str, Any], files: Derivatives) -> float | None:
    """Of the scan's own response, also where it was fitted with the group's."""
    eigenvalues = record["response"]["wm"]["eigenvalues"]
    if "response" in record["inputs"]:
        try:
            eigenvalues = load_response(files.own_responses[0]).eigenvalues
        except InputError:
            return None
    if not eigenvalues:
        return None
    along, across = eigenvalues
    return float(abs(along - across) / math.sqrt(along**2 + 2 * across**2))
