import csv
import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.data import fixel_study, heads, motion
from benchmarks.data.motion import Movement
from narm_cli import fit
from narm_cli.calibration.acquisition.correct import correct, measure_motion
from narm_cli.calibration.examination import examined
from narm_cli.evaluation.bundle_phantom import bundle_phantom
from narm_cli.evaluation.paper_phantom import paper_phantom
from narm_cli.io.arrays import scan_from_arrays
from narm_cli.io.images.writer import save_image
from narm_cli.io.scans import ScanFiles, load_scan, save_scan
from narm_cli.model.voxels import Voxels
from tests.support import narm, refusal
from tests.synthetic import degrees_between, read

TABLES = {
    "one shell": heads.shells((1000, 24), b0=2),
    "three shells": heads.shells((1000, 16), (2000, 20), (3000, 20), b0=3),
    "no shells": heads.free_form(56),
}
LATER = np.arange(26) >= 13


@cache
def head(table="one shell"):
    found = heads.head(TABLES[table], heads.Tissues(radii=(0.2, 0.55, 0.7, 0.78)), (40, 44, 30))
    return found.textured()


def moved(movement, own=None, change=lambda data: data):
    """The scan of a simulated head that moved, in the mask of its first volume."""
    own, everywhere = own or head(), np.ones((40, 44, 30), bool)
    arrays = own.data, heads.AFFINE, own.b_values, own.vectors
    whole = scan_from_arrays(*arrays, mask=everywhere, frame="scanner")
    whole = motion.moved(whole, Voxels(own.labels > 0, heads.AFFINE), movement)
    data = change(whole.voxels.scatter(whole.signal))
    return replace(own, data=data, vectors=whole.gradients.directions).noisy(25).scan()


def error_of(movement, own=None):
    own = own or head()
    found = correct(moved(movement, own))
    return motion.pose_error(found, movement.poses(own.scan().gradients)), found


@pytest.mark.parametrize("table", TABLES)
def test_a_restless_head_with_eddy_currents_is_put_back_and_its_gradients_are_turned(table):
    own = head(table)
    error, found = error_of(Movement(motion.restless(len(own.b_values), 0, 0.2, 1), 0.02), own)
    weighted = own.b_values > 0
    assert error < 0.3
    assert (
        np.median(degrees_between(found.scan.gradients.directions[weighted], own.vectors[weighted]))
        < 0.6
    )


def test_the_fit_of_a_restless_head_is_nearly_as_good_as_a_still_ones():
    scan = moved(Movement(motion.restless(26, 1), 0.02))
    still, corrected = (
        np.array(head().errors(fit(s).fod)) for s in (head().noisy(25).scan(), scan)
    )
    assert (corrected < still + 0.5).all()


@pytest.mark.parametrize(("slide", "nod"), [(1, 0), (6, 0), (10, 0), (0, 4), (0, 14)])
def test_a_sudden_movement_is_undone(slide, nod):
    assert error_of(Movement(motion.sudden(LATER, slide, nod)))[0] < 0.35


@pytest.mark.parametrize("volumes", [[0], [0, 13]])
def test_the_result_lies_where_the_first_b0_volume_does(volumes):
    error, found = error_of(Movement(motion.sudden(~np.isin(np.arange(26), volumes), 4, 2)))
    assert error < 0.3
    np.testing.assert_array_equal(found.scan.signal[:, 0], found.images.scan.signal[:, 0])


def test_a_movement_between_two_shells_is_undone():
    own = head("three shells")
    order = np.argsort(own.b_values, kind="stable")
    own = replace(
        own, data=own.data[..., order], b_values=own.b_values[order], vectors=own.vectors[order]
    )
    assert error_of(Movement(motion.sudden(own.b_values > 1500, 2)), own)[0] < 0.3


@pytest.mark.parametrize("axis", [0, 1])
def test_eddy_currents_are_told_from_motion_and_turn_no_gradient(axis):
    scan = moved(Movement(np.zeros((26, 6)), 0.04, axis))
    found, weighted = examined(scan), ~scan.gradients.is_b0
    assert (found.alignment.verdict, found.alignment.causes) == ("corrected", ("eddy currents",))
    ours, given = (own.gradients.directions[weighted] for own in (found.scan, scan))
    # The polar rotation of these shears would turn them by about 0.8°.
    assert np.median(degrees_between(ours, given)) < 0.3


def test_each_packet_of_slices_gets_its_own_pose():
    def tear(data):
        data[:, :, 1::2, [3, 8, 17]] = np.roll(data[:, :, 1::2, [3, 8, 17]], 2, axis=1)
        return data

    still = Movement(np.zeros((26, 6)))
    found, clean = correct(moved(still, change=tear)), head().scan().signal
    assert np.flatnonzero(np.bincount(found.motion.frames.volumes) > 1).tolist() == [3, 8, 17]
    assert np.sqrt(np.mean((found.scan.signal - clean)[:, [3, 8, 17]] ** 2)) < 30


def test_a_slab_is_corrected_within_its_slices_and_is_never_called_still():
    scans = (moved(Movement(motion.sudden(LATER, mm))) for mm in (0, 3))
    slabs = (s.select_voxels(np.abs(s.voxels.coordinates[:, 2] - 15) < 2) for s in scans)
    still, slid = (examined(slab).alignment for slab in slabs)
    assert (still.verdict, still.displacements, slid.verdict) == ("cannot tell", (), "corrected")
    np.testing.assert_allclose(np.array(slid.displacements)[:, 1], 3 * LATER, atol=0.4)


def test_surroundings_are_ignored_once_a_script_has_changed_the_signal():
    scan = head().scan()
    assert len(scan.around().signal) and len(scan.select_volumes(LATER).around().signal)
    assert not len(replace(scan, signal=2 * scan.signal).around().signal)


@pytest.mark.parametrize(
    "scan",
    [
        lambda: heads.head(heads.shells((5000, 40))).noisy().scan(),
        lambda: heads.head(heads.shells((1000, 32))).noisy(166).scan(),
        lambda: heads.head(heads.free_form(80)).noisy().scan(),
        lambda: bundle_phantom().scan,
        lambda: bundle_phantom(snr=6, size=12).scan,
        lambda: paper_phantom().scan,
        # Its b=0 images are noise alone.
        lambda: paper_phantom(41, 1000).scan,
        *(lambda s=s: heads.head(s[1], s[0]).noisy(s[2]).scan() for s in heads.SPECIMENS.values()),
    ],
)
def test_the_contrast_of_fibres_is_no_movement_and_no_gain(scan):
    found = correct(scan())
    assert not found.motion.poses.any() and not found.images.log_gains.any()


def test_nor_is_that_of_a_very_high_b_value():
    assert not measure_motion(heads.head(heads.shells((10000, 60))).noisy(20).scan()).is_clear


def test_nor_is_that_of_a_few_tubes_in_a_small_noisy_slab(tmp_path):
    for subject in fixel_study.subjects(per_group=6)[:3]:
        subject.save(folder := tmp_path / subject.name)
        scan = load_scan(folder / "dwi.nii", mask=folder / "mask.nii")
        assert correct(scan).scan is scan


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("prisma-repeats/ortho", "ok"),
        ("tractor-bedpostx", "ok"),
        ("philips-brain32", "corrected"),
        ("stroke-4mm", "cannot tell"),
        ("fibercup-b1500-acq1", "cannot tell"),
        ("dsi203", "cannot tell"),
    ],
)
def test_real_scans(real_scan, name, verdict):
    folder = real_scan(name)
    found = examined(load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz"))
    assert found.alignment.verdict == verdict and found.gradient_check.verdict != "suspect"


@pytest.mark.parametrize(
    "rigid",
    [
        motion.restless(21, 4),
        motion.sudden(np.arange(21) > 0, 10, 5),
        motion.sudden(np.arange(21) > 10, 20, 12),
    ],
)
def test_a_real_brain_is_put_back(real_scan, rigid):
    folder, movement = real_scan("prisma-repeats/roll"), Movement(rigid, 0.015)
    whole = ScanFiles(folder / "dwi.nii.gz").load_whole()
    mask = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz").voxels
    found = correct(motion.moved(whole, mask, movement).masked(whole.voxels.take(mask.mask)))
    assert motion.pose_error(found, movement.poses(whole.gradients)) < 0.4


@pytest.fixture
def slid(here):
    """The files of a head that slid by one voxel half way, and the image of the still head."""
    still = head().noisy(25)
    data = np.where(LATER, np.roll(still.data, 1, axis=1), still.data)
    arrays = heads.AFFINE, still.b_values, still.vectors
    save_scan("dwi.nii", scan_from_arrays(data, *arrays, mask=data[..., 0] > 0, frame="scanner"))
    mask = still.scan().voxels
    save_image("mask.nii", np.ones(len(mask), bool), mask)
    return still.data


def test_the_correction_reaches_the_check_the_sidecar_and_the_report(here, slid):
    scan = "dwi.nii", "--mask", "mask.nii"
    assert "corrected: The volumes were displaced by up to 2." in narm("check", *scan).stdout
    assert "warning" not in narm("fit", *scan, "-o", "fod.nii", "--method", "sn-lasso").stderr
    assert json.loads((here / "fod.json").read_text())["alignment"]["causes"] == ["motion"]
    narm("report", "fod.nii", "--dwi", "dwi.nii", "-o", "report.html")
    page = (here / "report.html").read_text("utf-8")
    assert "Displacement of each volume" in page and "rotated gradients" in page
    assert page.count("topup") == 1


def test_without_repairs_a_movement_is_only_warned_of(here, slid):
    flags = "--mask", "mask.nii", "--method", "sn-lasso", "--no-repair"
    assert "misaligned by up to 2." in narm("fit", "dwi.nii", "-o", "fod.nii", *flags).stderr


@pytest.mark.parametrize("mask", [(), ("--mask", "mask.nii")])
def test_the_command_writes_the_whole_image_its_table_and_the_motion(here, slid, mask):
    narm("correct", "dwi.nii", *mask, "-o", "out.nii.gz", "--exclude-volumes", 5)
    difference = (read("out.nii.gz") - np.delete(slid, 5, axis=3))[:, :-1]
    assert np.sqrt(np.mean(difference**2)) < 25 / 4
    np.testing.assert_allclose(
        np.loadtxt("out.bvec"), np.delete(np.loadtxt("dwi.bvec"), 5, 1), atol=2e-3
    )
    with (here / "out_motion.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        assert float(row["trans_y_mm"]) == pytest.approx(2 * LATER[int(row["volume"])], abs=0.2)
    assert len(rows) == 25 and "ok: The head lay still" in narm("check", "out.nii.gz", *mask).stdout


def test_the_command_overwrites_no_input_and_gives_mrtrix_its_table(here, slid, mrtrix):
    assert "dwi.bval is also an input" in refusal(
        "correct", "dwi.nii", "-o", "dwi.mif", "--force", exit_code=4
    )
    narm("correct", "dwi.nii", "-o", "out.mif")
    table = np.loadtxt(mrtrix("mrinfo", "out.mif", "-dwgrad").splitlines())
    np.testing.assert_allclose(table[:, :3], head().vectors, atol=2e-3)
