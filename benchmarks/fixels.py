"""Fixel-based analysis of a simulated study, by narm and by MRtrix3: `python -m benchmarks.fixels`.

It writes its tables into the docs. Remove benchmarks/work/fixels after a change to narm.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks.data.fixel_study import Subject, aligned_pair, null_subjects, subjects
from benchmarks.judges import fixel_scores as scores
from benchmarks.peers import fixel_route as route
from benchmarks.peers.mrtrix import once
from benchmarks.support.tables import markdown, publish
from benchmarks.support.workspace import WORK, mrtrix, real_scan
from narm_cli.evaluation.bundle_phantom import SHELLS

FOLDER = WORK / "fixels"
PEOPLE = subjects(per_group=6)
TEMPLATE_PEAK = 0.06
PEAKS = (0.06, 0.1, 0.2, 0.3)
REAL_SCAN = "mdt-b1k-b2k"

Fitter = Callable[[Path, Sequence[Path]], None]
PIPELINES: dict[str, tuple[str, Fitter]] = {
    "narm": ("narm", route.fit_by_narm),
    "mrtrix": ("MRtrix3", route.fit_by_mrtrix),
}


def main() -> None:
    base, columns, sweeps = FOLDER / "three-shells", {}, []
    scans = [base / "scans" / subject.name for subject in PEOPLE]
    once(base / "scans", partial(_simulate, PEOPLE, scans))
    for name, (title, fitter) in PIPELINES.items():
        _analyse(base / name, scans, fitter)
        columns[title] = scores.of_study(base / name, PEOPLE)
        sweeps.append([title, *scores.of_thresholds(base / name, PEOPLE[0], PEAKS)])
    measures = next(iter(columns.values()))
    rows = [[measure, *(column[measure] for column in columns.values())] for measure in measures]
    publish("study", markdown(["", *columns], rows))
    publish("thresholds", markdown(["`-fmls_peak_value`", *map(str, PEAKS)], sweeps))
    publish(
        "null-study",
        markdown(["", "Change of density", "Fixels with a loss", "With a gain"], [_null_row()]),
    )
    rows = [_one_shell_row(shell) for shell in SHELLS]
    publish("one-shell", markdown(["Shell", "narm", "MRtrix3"], rows))
    header = ["", "Median main peak", *(f"Fixels at {peak}" for peak in PEAKS)]
    publish("real", markdown(header, _real_rows()))


def _simulate(people: Sequence[Subject], scans: Sequence[Path]) -> None:
    for subject, scan in zip(people, scans, strict=True):
        subject.save(scan)


def _analyse(folder: Path, scans: Sequence[Path], fitter: Fitter) -> None:
    folder.mkdir(exist_ok=True)
    once(folder / "fit", partial(fitter, folder, scans))
    once(folder / "normalise", partial(route.normalise, folder, scans))
    once(folder / "template", partial(route.build_template, folder, scans))
    once(folder / "compare", partial(route.compare_groups, folder, PEOPLE, TEMPLATE_PEAK))


def _null_row() -> list[str]:
    people, base = null_subjects(per_group=6), FOLDER / "null"
    scans = [base / "scans" / subject.name for subject in people]
    once(base / "scans", partial(_simulate, people, scans))
    _analyse(folder := base / "narm", scans, route.fit_by_narm)
    once(folder / "gains", partial(route.find_changes, folder, "gains", 1))
    return ["SNR 15 against 30", *scores.of_null(folder, people)]


def _one_shell_row(shell: float) -> list[str]:
    pair, base = aligned_pair(), FOLDER / f"b{shell:.0f}"
    scans = [base / "scans" / subject.name for subject in pair]
    for subject, scan in zip(pair, scans, strict=True):
        once(scan, partial(subject.save, scan, shell))
    by_mrtrix = partial(route.fit_by_mrtrix, tissues=("wm", "csf"))
    fitters: dict[str, Fitter] = {"narm": route.fit_by_narm, "mrtrix": by_mrtrix}
    for name, fitter in fitters.items():
        once(base / name / "fit", partial(fitter, base / name, scans))
        route.normalise(base / name, scans)
    return [f"b={shell:.0f}", *(scores.of_pair(base / name, pair) for name in fitters)]


def _real_rows() -> list[list[str]]:
    """Lobes in a real brain's white matter, which is where FA is above 0.4."""
    source, base = real_scan(REAL_SCAN), FOLDER / "real"
    (scan := base / "scan").mkdir(parents=True, exist_ok=True)
    gradients = ["-fslgrad", source / "dwi.bvec", source / "dwi.bval"]
    exported = ["-export_grad_fsl", "dwi.bvec", "dwi.bval"]
    mrtrix("mrconvert", source / "dwi.nii.gz", "dwi.nii", *gradients, *exported, folder=scan)
    mrtrix("mrconvert", source / "mask.nii.gz", "mask.nii", folder=scan)
    mrtrix("dwi2tensor", "dwi.nii", "tensor.nii", *gradients, "-mask", "mask.nii", folder=scan)
    mrtrix("tensor2metric", "tensor.nii", "-fa", "fa.nii", folder=scan)
    mrtrix("mrthreshold", "fa.nii", "-abs", 0.4, "white.nii", folder=scan)
    # The scan has two slices, so the denoiser's patch must lie flat.
    by_mrtrix = partial(route.fit_by_mrtrix, patch="11,11,1")
    fitters: dict[str, Fitter] = {"narm": route.fit_by_narm, "MRtrix3": by_mrtrix}
    rows = []
    for title, fitter in fitters.items():
        (folder := base / title.lower()).mkdir(exist_ok=True)
        once(folder / "fit", partial(fitter, folder, [scan]))
        route.normalise(folder, [scan])
        rows.append([title, *scores.of_lobes(folder / scan.name, scan / "white.nii", PEAKS)])
    return rows


if __name__ == "__main__":
    main()
