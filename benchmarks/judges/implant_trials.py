"""Trials on real scans with implants: which crossings are resolved, and which fans stay whole."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.data.implants import ANGLES, UNEQUAL_PAIRS, Implanted, implanted
from benchmarks.judges import peak_scores
from benchmarks.judges.estimate import Estimate
from benchmarks.judges.measures import Measure, Trial
from benchmarks.judges.rules import Figures
from benchmarks.peers.mrtrix import CSD
from narm_cli.model.fod import Peaks

LOW_B_HOSTS = ("mdt-b1k-b2k, b=1000", "philips-brain32, corrected")
"""Each has one shell, at b=1000."""

_DRAWS = 2
_SAME_AXIS = 15.0
_PAIRS = [f"{angle}°" for angle in ANGLES]


def trial(host: str) -> Trial:
    scans = [implanted(host, draw) for draw in range(_DRAWS)]
    share = partial(Measure, digits=2, higher_is_better=True, tied=True)
    measures = [
        Measure("pairs", "Equal pairs resolved", 2, True, of_best=1, against=CSD),
        *(share(angle, f"… at {angle}") for angle in _PAIRS),
        share("unequal", "Pairs of 70 to 30"),
        share("three-way", "Three-way crossings"),
        share("round fan", "Round fans with one peak"),
        share("flat fan", "Flat fans with one peak"),
        Measure("angle", "Two-way angle in all (°)", 2),
    ]
    return of_scans(host, scans, judge, measures)


def unequal_trial(host: str) -> Trial:
    scans = [implanted(host, draw, UNEQUAL_PAIRS) for draw in range(2 * _DRAWS)]
    measures = [
        Measure("pairs", "60/40 pairs resolved", 2, True, of_best=1, against=CSD),
        *(Measure(angle, f"… at {angle}", 2, True, tied=True) for angle in _PAIRS),
        Measure("angle", "Two-way angle in all (°)", 2),
    ]
    return of_scans(host, scans, judge, measures)


def of_scans(
    name: str, scans: Sequence[Implanted], rule: Callable[..., Figures], measures: Sequence[Measure]
) -> Trial:
    """The trial whose `rule` takes the `scans` and their estimates."""

    def truths() -> list[Estimate]:
        return [Estimate.of_truth(s.fods, s.case.scan.voxels, s.case.judged) for s in scans]

    cases = [scan.case for scan in scans]
    return Trial(name, cases, partial(rule, scans), measures, with_dipy=False, truths=truths)


def judge(scans: Sequence[Implanted], estimates: Sequence[Estimate]) -> Figures:
    pairs = zip(scans, estimates, strict=True)
    each = [figures(scan, estimate.peaks_in(scan.case.judged)) for scan, estimate in pairs]
    return {key: float(np.mean([one[key] for one in each])) for key in each[0]}


def figures(scan: Implanted, found: Peaks) -> Figures:
    """A crossing is resolved if each bundle has a peak within 15°, which no two of them can share.
    A fan is right if it has such a peak and no other."""
    counts = np.sum(~np.isnan(scan.peaks[..., 0]), axis=1)
    right = np.nanmax(peak_scores.nearest_angles(scan.peaks, found.vectors), axis=1) < _SAME_AXIS
    right &= (counts > 1) | (found.counts == 1)
    shares = {kind: float(right[scan.kinds == kind].mean()) for kind in set(scan.kinds)}
    angles = peak_scores.there_and_back(found, Peaks(scan.peaks, counts, found.voxels))
    return shares | {"pairs": np.mean([shares[pair] for pair in _PAIRS]), "angle": angles.mean()}
