"""`--tissue-prior`: a T1's tissues in place of the prior that narm learns."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks import white_matter
from narm_cli.errors import InputError
from narm_cli.io.scans import save_scan
from narm_cli.io.tissue_maps import load_tissue_map
from narm_cli.model.voxels import Voxels
from tests.heads import CORE, FLUID, GREY, HEALTHY, PATCH, WHITE, Head
from tests.support import narm, refusal
from tests.synthetic import OBLIQUE, RAS, read, save, stored_as

pytestmark = pytest.mark.usefixtures("here")
FIT = ["fit", "dwi.nii", "-o", "fod.nii", "--fractions", "fractions.nii", "--force"]


def five(patch):
    """The head's five tissue types, with its patch in that volume."""
    image = np.stack([GREY, 0 * GREY, WHITE & ~PATCH, FLUID, 0 * GREY], -1).astype(np.float32)
    image[PATCH, patch] = 1
    return image


def save_head(head):
    scan = head.scan()
    save_scan(Path("dwi.nii"), scan)
    return scan.voxels.affine


def test_a_nucleus_that_looks_white_comes_out_grey_and_is_carried_to_the_5tt():
    scan = Head().scan()
    # White matter's mean signals, with a quarter of its anisotropy.
    patch = np.ix_(scan.voxels.take(PATCH), ~scan.gradients.is_b0)
    weighted, affine = scan.signal[patch], scan.voxels.affine
    noise = np.random.default_rng(1).normal(0, 30, weighted.shape)
    scan.signal[patch] = weighted.mean() + (weighted - weighted.mean()) / 4 + noise
    save_scan(Path("dwi.nii"), scan)
    narm(*FIT)
    learned = read("fractions.nii")[CORE, 0].mean()
    said = narm(*FIT, "--tissue-prior", save("t1.nii", five(1), affine), "--5tt", "5tt.nii").stderr
    assert read("fractions.nii")[CORE, 0].mean() < 0.7 * learned and "warning" not in said
    np.testing.assert_allclose(read("5tt.nii")[..., 1], PATCH, atol=1e-5)
    np.testing.assert_allclose(read("5tt.nii").sum(axis=3), 1, atol=1e-5)
    assert json.loads(Path("fod.json").read_text())["parameters"]["tissue_prior"]["given"]


def test_a_prior_that_is_off_keeps_clear_fibres_and_a_wrong_one_is_refused():
    affine = save_head(Head())
    narm(*FIT)
    before = read("fractions.nii")[..., 0]
    off = np.roll(WHITE, 1, axis=0)
    said = narm(*FIT, "--tissue-prior", save("t1.nii", np.float32(off), affine)).stderr
    kept = read("fractions.nii")[WHITE & ~off, 0] / before[WHITE & ~off]
    assert np.quantile(kept, 0.05) > 0.8 and "warning" not in said
    far = save("t1.nii", np.float32(np.roll(WHITE, 8, axis=0)), affine)
    assert "t1.nii fits dwi.nii badly" in refusal(*FIT, "--tissue-prior", far)


def test_pathological_tissue_gives_no_response_and_keeps_its_fibres():
    scan = Head().scan()
    # The patch's fibres are sharper than any healthy ones, so they would be chosen.
    patch, signal = scan.voxels.take(PATCH), scan.signal.copy()
    weighted = signal[patch][:, ~scan.gradients.is_b0]
    signal[np.ix_(patch, ~scan.gradients.is_b0)] = 1.4 * weighted - 0.4 * weighted.mean()
    save_scan(Path("dwi.nii"), replace(scan, signal=signal))
    across = []
    for volume in (2, 4):
        prior = save("t1.nii", five(volume), scan.voxels.affine)
        narm(*FIT, "--tissue-prior", prior, "--5tt", "5tt.nii")
        across.append(json.loads(Path("fod.json").read_text())["response"]["wm"]["eigenvalues"][1])
    assert across[1] > 1.2 * across[0]
    white = read("fractions.nii")[..., 0]
    assert white[CORE].mean() > 0.9 * white[HEALTHY].mean() and read("5tt.nii")[PATCH, 4].min() == 1


def test_any_grid_and_kind_gives_each_voxels_share():
    places = (np.moveaxis(np.indices((60, 60, 60)), 0, -1) - 30) * 0.7
    affine = nib.affines.from_matvec(0.7 * np.eye(3), [-21, -21, -21])
    white = places[..., 0] > 1.75
    labels = np.where(white, np.where(places[..., 1] > 0, 2, 41), 11).astype(np.int16)
    fives = np.stack([0 * white, ~white, white, 0 * white, 0 * white], -1).astype(np.float32)
    voxels = Voxels(np.ones((9, 4, 3), bool), OBLIQUE)
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (2000, 1, 3)) + np.transpose(voxels.index)
    true = np.mean(nib.affines.apply_affine(OBLIQUE, points)[..., 0] > 1.75, axis=0)
    assert np.sum((true > 0.1) & (true < 0.9)) > 5
    for values in (np.float32(white), labels, fives):
        found = load_tissue_map(save("t1.nii", *stored_as(values, affine, "LIA")), voxels)
        inside = found.uncovered == 0
        np.testing.assert_allclose(found.white[inside], true[inside], atol=0.08)
        if values.dtype != np.float32 or values.ndim == 4:
            np.testing.assert_allclose(found.subcortical[inside], 1 - true[inside], atol=0.08)


@pytest.mark.parametrize("white", [(2, 41), (5001, 5002)])
def test_freesurfers_own_files_are_read(white):
    labels = np.select([PATCH, WHITE, GREY], [172, white[0], 3]).astype(np.int32)
    labels[(labels == white[0]) & (np.indices(WHITE.shape)[0] > 9)] = white[1]
    nib.save(nib.MGHImage(*stored_as(labels, RAS, "LIA")), "wmparc.mgz")
    voxels = Voxels(np.ones(WHITE.shape, bool), RAS)
    found = load_tissue_map("wmparc.mgz", voxels)
    np.testing.assert_allclose(found.white, voxels.take(WHITE | PATCH), atol=1e-4)
    assert not found.uncovered.any()
    Path("wmparc.mgz").write_bytes(b"no image")
    with pytest.raises(InputError, match="damaged header"):
        load_tissue_map("wmparc.mgz", voxels)


def test_what_a_ribbon_leaves_out_keeps_the_learned_prior():
    affine = save_head(Head())
    ribbon = np.select([PATCH, WHITE, GREY], [0, 2, 3]).astype(np.int16)
    ribbon[(ribbon == 2) & (np.indices(WHITE.shape)[0] > 9)] = 41
    narm(*FIT)
    learned = read("fractions.nii")[CORE, 0].mean()
    narm(*FIT, "--tissue-prior", save("ribbon.nii", ribbon, affine))
    assert read("fractions.nii")[CORE, 0].mean() == pytest.approx(learned, rel=0.02)
    blended = save("blended.nii", 0.7 * ribbon + 0.3 * np.roll(ribbon, 1, axis=1), affine)
    assert "nearest neighbour" in refusal(*FIT, "--tissue-prior", blended)


def test_an_mrtrix_image_with_interleaved_volumes_reads_the_same(mrtrix):
    voxels = Voxels(np.ones(WHITE.shape, bool), RAS)
    mrtrix("mrconvert", save("t1.nii", five(4)), "t1.mif", "-strides", "-2,3,4,1")
    found = load_tissue_map("t1.mif", voxels)
    np.testing.assert_allclose(found.pathological, voxels.take(PATCH), atol=1e-4)
    np.testing.assert_allclose(found.white, voxels.take(WHITE & ~PATCH), atol=1e-4)


@pytest.mark.parametrize(
    ("values", "shift", "words"),
    [
        (np.int16(np.arange(WHITE.size).reshape(WHITE.shape) % 200), 0, "values from 0 to 199"),
        (np.int16(3 * WHITE + 2 * GREY), 0, "values from 0 to 3"),
        (five(1)[..., :3], 0, "3 volumes"),
        (np.float32(WHITE), 500, "no white matter"),
    ],
)
def test_another_kind_of_image_is_refused(values, shift, words):
    affine = save_head(Head()) + nib.affines.from_matvec(np.zeros((3, 3)), [shift, 0, 0])
    affine[3, 3] = 1
    prior = save("t1.nii", values, affine)
    assert words in refusal(*FIT, "--tissue-prior", prior)
    assert "--tissue-prior" in refusal(*FIT[:4], "--tissue-prior", prior, "--method", "narm-h")


def test_freesurfers_labels_make_the_striatum_of_a_real_brain_grey(real_scan):
    folder = real_scan(white_matter.LABELLED)
    flags = ["--mask", folder / "mask.nii.gz", "--tissue-prior", folder / "aparc.nii.gz"]
    assert "warning" not in narm("fit", folder / "dwi.nii.gz", *FIT[2:], *flags).stderr
    image = nib.load("fractions.nii")
    voxels = Voxels(image.get_fdata().any(axis=3), image.affine)
    deep, _, striatum = (
        voxels.take(read("fractions.nii"))[r, 0] for r in white_matter.regions(voxels)
    )
    assert striatum.mean() < 0.4 and deep.mean() > 0.85
