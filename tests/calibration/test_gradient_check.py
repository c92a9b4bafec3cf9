from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from narm_cli.calibration.examination import check_gradients
from narm_cli.calibration.gradient_check import transforms
from narm_cli.evaluation.bundle_phantom import bundle_phantom
from narm_cli.evaluation.paper_phantom import paper_phantom
from narm_cli.io.frames import bvec_frame
from narm_cli.io.scans import load_scan
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels

FLIPS_AND_SWAPS = ["-x,y,z", "x,-y,z", "x,y,-z", "y,x,z", "z,y,x", "x,z,y"]


def rearranged(rows, transform):
    """The three rows of a bvec file in the order and with the signs that `transform` spells."""
    parts = transform.split(",")
    return np.array([rows["xyz".index(p[-1])] * (-1 if p[0] == "-" else 1) for p in parts])


def with_bvec(scan, rows):
    directions = rows.T @ bvec_frame(scan.voxels.affine).T
    return replace(scan, gradients=GradientTable(directions, scan.gradients.b_values))


def bvec_of(scan):
    return (scan.gradients.directions @ bvec_frame(scan.voxels.affine)).T


def from_bvec(scan, axes):
    return replace(scan, gradients=replace(scan.gradients, bvec_axes=axes))


def check(scan):
    return check_gradients(from_bvec(scan, bvec_frame(scan.voxels.affine)))


def load(folder):
    mask = folder / "mask.nii.gz"
    return load_scan(folder / "dwi.nii.gz", mask=mask if mask.exists() else None)


@pytest.fixture(scope="module", params=["philips-brain32", "sag20-ap"])
def brain(request, real_scan):
    return load(real_scan(request.param))


@pytest.fixture(scope="module")
def tubes():
    """The bundle phantom, turned so that its tubes do not lie along the scanner's axes."""
    scan, turn = bundle_phantom(20).scan, np.eye(4)
    turn[:3, :3] = Rotation.from_euler("zyx", [40, 35, 30], degrees=True).as_matrix()
    voxels = Voxels(scan.voxels.mask, turn @ scan.voxels.affine)
    signal = voxels.take(scan.voxels.scatter(scan.signal))
    directions = scan.gradients.directions @ turn[:3, :3].T
    return Scan(signal, voxels, GradientTable(directions, scan.gradients.b_values))


def with_table(scan, transform):
    directions = rearranged(scan.gradients.directions.T, transform).T
    return replace(scan, gradients=GradientTable(directions, scan.gradients.b_values))


def test_there_are_24_readings_and_each_does_what_its_name_spells():
    assert (
        len({(matrix * matrix[0].sum() + 0.0).tobytes() for matrix in transforms().values()}) == 24
    )
    for name, matrix in transforms().items():
        np.testing.assert_array_equal(matrix, rearranged(np.eye(3), name))


def test_a_whole_brain_with_its_own_table_is_ok(brain):
    result = check(brain)
    assert (result.verdict, result.best) == ("ok", "x,y,z")


def test_small_voxels_tell_as_clearly_as_large_ones(real_scan):
    folder = real_scan("sherbrooke-1.2mm")
    scan = load(folder)
    right = check(scan)
    assert right.verdict == "ok"
    assert sorted(right.scores.values())[-2] < 0.85 * right.scores["x,y,z"]
    wrong = check(with_bvec(scan, np.loadtxt(folder / "flipped.bvec")))
    assert (wrong.verdict, wrong.best) == ("suspect", "-x,y,z")


@pytest.mark.parametrize("mistake", [*FLIPS_AND_SWAPS, "y,-z,x"])
def test_a_mistake_in_the_bvec_file_is_caught_and_the_named_reading_mends_it(brain, mistake):
    wrong = rearranged(bvec_of(brain), mistake)
    result = check(with_bvec(brain, wrong))
    assert result.verdict == "suspect"
    cosines = np.sum(rearranged(wrong, result.best) * bvec_of(brain), axis=0)
    np.testing.assert_allclose(np.abs(cosines[~brain.gradients.is_b0]), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        ("x,-y,z", "negate y."),
        ("y,x,z", "swap x and y."),
        ("y,-x,z", "negate y and then swap x and y."),
        ("y,z,x", "put them in the order z, x, y."),
    ],
)
def test_the_message_says_how_to_mend_the_file(tubes, mistake, remedy):
    result = check_gradients(from_bvec(with_table(tubes, mistake), np.eye(3)))
    assert result.verdict == "suspect"
    assert remedy in result.message
    assert "bvec file" in result.message


def test_without_a_frame_readings_are_of_the_scanner_axes(tubes):
    result = check_gradients(with_table(tubes, "y,x,z"))
    assert (result.verdict, result.best) == ("suspect", "y,x,z")
    assert "bvec" not in result.message


@pytest.mark.parametrize(
    "name", ["fibercup-b1500-acq1", "fibercup-b1500-acq2", "mdt-b1k-b2k", "hcp-3x3x3"]
)
def test_a_thin_scan_cannot_tell(real_scan, name):
    result = check(load(real_scan(name)))
    assert result.verdict == "cannot tell"
    assert "thick" in result.message or "too little" in result.message


def test_no_false_alarm_on_the_tubes(tubes):
    result = check_gradients(tubes)
    assert result.verdict != "suspect"
    assert next(iter(result.scores)) == "x,y,z"
    assert check(bundle_phantom(10).scan).verdict != "suspect"


def test_no_false_alarm_on_a_crop_of_a_brain(real_scan):
    assert check(load(real_scan("batman-3shell"))).verdict != "suspect"


@pytest.mark.parametrize("size", [1, 8, 10, 16, 20, 24, 32])
@pytest.mark.parametrize("snr", [10, np.inf])
def test_no_false_alarm_on_the_papers_phantom_whose_fibres_do_not_follow_its_sheets(size, snr):
    assert check(paper_phantom(41, 1000, snr, size).scan).verdict == "cannot tell"


@pytest.mark.parametrize("level", [0, 1, np.nan])
def test_a_scan_without_contrast_cannot_tell(tubes, level):
    blank = replace(tubes, signal=np.full_like(tubes.signal, level))
    assert check(blank).verdict == "cannot tell"
