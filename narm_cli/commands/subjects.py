"""What a report can show of an FOD on disk: its sidecar, and its scan and maps if given."""

from dataclasses import replace
from pathlib import Path

from narm_cli.commands.gradient_check import checked_gradients
from narm_cli.errors import InputError
from narm_cli.io.fods import load_fod_image
from narm_cli.io.images import open_image
from narm_cli.io.maps import load_map
from narm_cli.io.records import responses_in
from narm_cli.io.scans import ScanFiles
from narm_cli.io.sidecars import load_sidecar, sidecar_of
from narm_cli.model.coherence import GradientCheck
from narm_cli.model.fod import Fod
from narm_cli.model.noise import estimate_noise
from narm_cli.report.subject import Subject
from narm_cli.runtime.messages import recorded_warnings


def load_subject(
    path: Path, mask: Path | None, basis: str | None, scan: ScanFiles | None, maps: Path | None
) -> Subject:
    with recorded_warnings() as warnings:
        image = open_image(path)
        subject = _as_recorded(path, load_fod_image(image, mask, basis))
        voxels = subject.fod.voxels
        if maps:
            noise, neighbours = (load_map(maps, n, image, voxels) for n in ("noise", "neighbours"))
            subject = replace(subject, noise=noise, neighbours=neighbours)
        if scan:
            loaded = scan.load_at(voxels, image)
            subject = replace(
                subject,
                scan=loaded,
                noise=estimate_noise(loaded) if subject.noise is None else subject.noise,
                gradients=checked_gradients(loaded, scan, quick=True),
            )
    return replace(subject, warnings=list(dict.fromkeys([*subject.warnings, *warnings])))


def _as_recorded(path: Path, fod: Fod) -> Subject:
    record = load_sidecar(path)
    try:
        check = record.get("gradient_check")
        return Subject(
            name=str(path),
            fod=fod,
            responses=responses_in(record),
            gradients=GradientCheck(**check) if check else None,
            parameters=dict(record.get("parameters", {})),
            counts={
                key.removesuffix("_voxels"): int(count)
                for key, count in record.items()
                if key.endswith("_voxels")
            },
            warnings=list(map(str, record.get("warnings", []))),
            command=record.get("command"),
            fitted_by=record.get("narm_version"),
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{sidecar_of(path)} is not as narm wrote it ({error!r}). Restore or remove it."
        ) from error
