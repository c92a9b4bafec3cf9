"""Fitting a part of a scan, and masks that are not what they should be."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import narm_cli
from benchmarks.data import heads
from narm_cli.io.images.masks import inside_of
from tests.support import narm, refusal
from tests.synthetic import read, save, stored_as, to_fsl

HEAD = heads.head(heads.shells((1000, 32)), shape=(24, 24, 16)).noisy()
BALL = np.linalg.norm(np.moveaxis(np.indices(HEAD.labels.shape), 0, -1) - [16, 12, 8], axis=3) < 3
WHITE = np.isin(HEAD.labels, [heads.ONE_FIBRE, heads.CROSSING])
FIT = ["fit", "dwi.nii", "--mask", "mask.nii"]


@pytest.fixture(autouse=True)
def files(here):
    save("dwi.nii", HEAD.data), save("mask.nii", np.uint8(HEAD.labels > 0))
    (
        np.savetxt("dwi.bval", HEAD.b_values),
        np.savetxt("dwi.bvec", to_fsl(HEAD.vectors, heads.AFFINE)),
    )
    save("ball.nii", *stored_as(np.uint8(BALL), heads.AFFINE, "PSL"))


def test_every_output_of_a_region_is_the_whole_fits():
    for name, flags in {
        "whole": [],
        "part": ["--region", "ball.nii", "--report", "r.html"],
    }.items():
        Path(name).mkdir()
        flags += ["--peaks", f"{name}/peaks.nii", "--fractions", f"{name}/fractions.nii"]
        flags += ["--5tt", f"{name}/5tt.nii"]
        narm(*FIT, "-o", f"{name}/fod.nii", "--maps", name, "--confidence", name, *flags)
    images = sorted(Path("part").glob("*.nii*"))
    assert len(images) == 11
    for image in images:
        np.testing.assert_array_equal(read(image)[BALL], read(Path("whole") / image.name)[BALL])
        assert not np.nan_to_num(read(image)[~BALL]).any()
    record = json.loads(Path("part/fod.json").read_text())
    assert record["voxels"] == BALL.sum() and record["inputs"]["region"].endswith("ball.nii")


def test_a_published_method_smooths_within_the_region_with_what_the_mask_taught():
    scan, options = HEAD.scan(), {"method": "narm-ot", "steps": 3}
    part = narm_cli.fit(scan, options=narm_cli.FitOptions(**options), region=BALL)
    whole = narm_cli.fit(scan, options=narm_cli.FitOptions(method="sn-lasso"))
    rows = scan.voxels.take(BALL)
    np.testing.assert_array_equal(part.responses.wm.coefficients, whole.responses.wm.coefficients)
    alone = narm_cli.FitOptions(**options, sigma=whole.noise[rows], repair=False)
    expected = narm_cli.fit(scan.select_voxels(rows), whole.responses, alone)
    np.testing.assert_allclose(part.fod.coefficients, expected.fod.coefficients, atol=1e-4)
    narm_cli.save_report("report.html", scan, part)
    assert f"All {BALL.sum()} were fitted" in Path("report.html").read_text("utf-8")


def test_a_region_beyond_the_mask_is_noted_or_refused():
    save("corner.nii", np.uint8(HEAD.labels == 0)), save("all.nii", np.ones_like(BALL, np.uint8))
    assert "corner.nii has no voxel" in refusal(*FIT, "--region", "corner.nii", "-o", "fod.nii")
    assert "outside the mask" in narm(*FIT, "--region", "all.nii", "-o", "fod.nii").stderr
    with pytest.raises(narm_cli.InputError, match="shape"):
        narm_cli.fit(HEAD.scan(), region=BALL[1:])


@pytest.mark.parametrize("mask", [BALL, WHITE], ids=["a ball", "white matter"])
def test_a_part_of_the_brain_as_the_mask_gives_the_whole_fit_there(mask):
    save("part.nii", np.uint8(mask))
    narm(*FIT, "-o", "whole.nii")
    narm("fit", "dwi.nii", "--mask", "part.nii", "-o", "fod.nii", "--report", "report.html")
    part, whole = read("fod.nii"), read("whole.nii")
    assert not part[~mask].any()
    assert np.linalg.norm(part[mask] - whole[mask]) < 0.05 * np.linalg.norm(whole[mask])
    scan = HEAD.scan(mask=mask)
    fod = narm_cli.fit(scan).fod
    np.testing.assert_allclose(fod.voxels.scatter(fod.coefficients), part, atol=2e-3)
    given = narm_cli.fit(scan, options=narm_cli.FitOptions(sigma=np.full(mask.sum(), 50.0)))
    assert given.noise.shape == (mask.sum(),) and (given.noise == 50).all()


def test_a_part_whose_signal_a_script_has_changed_is_fitted_as_changed():
    scan = HEAD.scan(mask=WHITE)
    assert len(scan.widened()[0].signal) > len(scan.signal)
    scan.signal[7] *= 2
    assert scan.widened()[0] is scan


def test_a_region_may_lie_on_a_finer_grid():
    finer = nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    save("fine.nii", np.uint8(BALL).repeat(3, 0).repeat(3, 1).repeat(3, 2), heads.AFFINE @ finer)
    narm(*FIT, "--region", "fine.nii", "--method", "sn-lasso", "-o", "fod.nii")
    np.testing.assert_array_equal(read("fod.nii").any(axis=3), BALL)


def test_without_a_mask_the_scalp_is_left_out(real_scan):
    folder = real_scan("prisma-repeats/ortho")
    found, brain = (
        narm_cli.load_scan(folder / "dwi.nii.gz", auto_mask=auto).voxels.mask
        for auto in (False, True)
    )
    assert not (found & ~brain).any() and found.sum() > 0.98 * brain.sum()


@pytest.mark.parametrize("name", heads.SPECIMENS)
def test_a_specimen_without_the_fluid_around_it_is_no_part(name):
    tissues, table, sigma = heads.SPECIMENS[name]
    head = heads.head(table, tissues).noisy(sigma)
    mask = ndimage.binary_fill_holes((head.labels > 0) & (head.labels != heads.FLUID))
    assert head.scan(mask=mask).whole is None


@pytest.mark.parametrize(
    "name", ["cat-cord-exvivo", "fibercup-b1500-acq1", "stroke-4mm", "mdt-b1k-b2k", "dsi203"]
)
def test_real_slabs_and_specimens_are_no_parts(real_scan, name):
    folder = real_scan(name)
    assert narm_cli.load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz").whole is None


def test_freesurfers_white_matter_is_a_part(real_scan):
    folder = real_scan("tractor-bedpostx")
    labels = nib.load(folder / "aparc.nii.gz")
    white = save("white.nii", np.uint8(np.isin(labels.get_fdata(), [2, 41])), labels.affine)
    learnt = narm_cli.load_scan(folder / "dwi.nii.gz", mask=white).whole.voxels.mask
    assert learnt[read(folder / "mask.nii.gz") > 0].mean() > 0.9


@pytest.mark.parametrize(("slices", "is_told"), [((24, 34), True), ((12, 24), False)])
def test_a_slab_above_the_tight_bundles_gets_a_sharp_response(real_scan, notes, slices, is_told):
    folder = real_scan("prisma-repeats/ortho")
    scan = narm_cli.load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    slab = scan.select_voxels(np.isin(scan.voxels.index[2], range(*slices)))
    own, whole = (narm_cli.estimate_response(s).wm.coefficients[1] for s in (slab, scan))
    assert own[1] / own[0] == pytest.approx(whole[1] / whole[0], rel=0.13)
    assert any("--response" in note for note in notes) == is_told


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("store", [np.float32, lambda m: np.uint8(np.rint(255 * m.clip(0, 1)))])
def test_an_interpolated_mask_is_cut_at_half_its_level(order, store, notes):
    turned = ndimage.rotate(np.float32(HEAD.labels > 0), 10, reshape=False, order=order)
    soft = ndimage.shift(turned, (0.4, 0.3, 0.2), order=order)
    assert np.sum(inside_of(store(soft), "m") != (soft >= 0.5)) < 0.005 * soft.size
    assert "half of its level" in notes[0]


@pytest.mark.parametrize(
    "values",
    [
        255 * (HEAD.labels > 0),
        0.3 * (HEAD.labels > 0),
        HEAD.labels,
        np.choose(HEAD.labels, [0, 2, 41, 2030, 2035]),
        np.arange(HEAD.labels.size).reshape(HEAD.labels.shape) % 117,
        HEAD.data[..., 1] * (HEAD.labels > 0),
    ],
)
def test_labels_and_stripped_images_stay_whole(values, notes):
    assert np.array_equal(inside_of(values, "m"), values != 0) and not notes
