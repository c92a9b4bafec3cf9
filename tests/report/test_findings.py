from dataclasses import replace

import numpy as np
import pytest

from narm_cli.calibration.acquisition.records import Alignment, Repairs
from narm_cli.calibration.gradient_check import GradientCheck
from narm_cli.evaluation.paper_phantom import paper_phantom
from narm_cli.model.fod import Fod
from narm_cli.report.contents import ReportContents
from narm_cli.report.findings import Level, findings

PHANTOM = paper_phantom(size=5)
REPAIRS = Repairs(filled_voxels=3, filled_measurements=4)
SOUND = ReportContents(
    name="",
    fod=Fod(np.zeros((125, 45)), PHANTOM.scan.voxels),
    scan=PHANTOM.scan,
    noise=np.full(125, PHANTOM.sigma),
    gradients=GradientCheck("ok", ""),
    alignment=Alignment(verdict="ok", message=""),
    repairs=Repairs(),
    counts={"skipped": 0, "unconverged": 1},
    fitted_by="0.1.0",
)


def concerns(subject, peaks=PHANTOM.truth):
    found = findings(subject, peaks, np.ones(125))
    return {finding.topic: finding.level for finding in found if finding.level != Level.FINE}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, {}),
        ({"gradients": GradientCheck("suspect", "")}, {"Gradient table": Level.LOOK}),
        ({"gradients": GradientCheck("cannot tell", "")}, {"Gradient table": Level.UNKNOWN}),
        ({"noise": np.full(125, 0.25)}, {"Noise": Level.LOOK}),
        ({"scan": None}, {"Noise": Level.UNKNOWN}),
        ({"counts": {"skipped": 20}}, {"Voxels": Level.LOOK}),
        ({"notes": ["b=60 is read as b=0."], "repairs": REPAIRS}, {}),
        ({"repairs": replace(REPAIRS, much_predicted=0.05)}, {"Repairs": Level.LOOK}),
        ({"repairs": None}, {"Repairs": Level.UNKNOWN}),
        ({"alignment": Alignment(verdict="misaligned", message="")}, {"Alignment": Level.LOOK}),
        ({"alignment": Alignment(verdict="cannot tell", message="")}, {"Alignment": Level.UNKNOWN}),
    ],
)
def test_each_trouble_raises_its_own_finding_and_no_other(change, expected):
    assert concerns(replace(SOUND, **change)) == expected


def test_white_matter_crowded_with_peaks_needs_a_look():
    crowded = replace(PHANTOM.truth, counts=PHANTOM.truth.counts * 3)
    assert concerns(SOUND, crowded) == {"Peaks": Level.LOOK}
