"""A fit uses the gradient table that its scan bears out, or is refused."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import narm_cli
from benchmarks.data import heads
from narm_cli.calibration.examination import examined
from narm_cli.io.scans import save_scan
from tests.support import narm, refusal
from tests.synthetic import degrees_between, read, save, synthetic, to_fsl

pytestmark = pytest.mark.usefixtures("here")
HEAD = heads.head(heads.shells((1000, 32))).noisy()
WEIGHTED = HEAD.b_values > 0
FIT = ["fit", "dwi.nii", "--mask", "mask.nii", "-o", "fod.nii", "--force"]
SHUFFLED = np.random.default_rng(0).permutation


def reordered(change):
    vectors = HEAD.vectors.copy()
    vectors[WEIGHTED] = change(vectors[WEIGHTED])
    return vectors


def save_head(vectors):
    save("dwi.nii", HEAD.data, heads.AFFINE)
    save("mask.nii", np.uint8(HEAD.labels > 0), heads.AFFINE)
    np.savetxt("dwi.bval", HEAD.b_values)
    np.savetxt("dwi.bvec", to_fsl(vectors, heads.AFFINE))


def error_of_table(path="dwi.nii", true=HEAD.vectors, **options):
    """The largest angle between the `true` vectors and those that a fit would use."""
    table = examined(narm_cli.load_scan(path, **options)).scan.gradients
    return degrees_between(table.directions[~table.is_b0], true[~table.is_b0]).max()


@pytest.fixture
def brain(real_scan):
    folder = real_scan("prisma-repeats/ortho")
    return narm_cli.load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2]])
def test_a_real_brains_flip_or_swap_is_undone_and_narm_correct_writes_that(brain, order, caplog):
    save_scan("dwi.nii", brain)
    right = np.loadtxt("dwi.bvec")
    np.savetxt("dwi.bvec", right[order] * [[-1], [1], [1]])
    assert error_of_table(true=brain.gradients.directions) < 0.01
    assert "looks wrong" in caplog.text and "has mended" in caplog.text
    narm("correct", "dwi.nii", "-o", "out.nii")
    assert degrees_between(np.loadtxt("out.bvec").T[1:], right.T[1:]).max() < 0.01


def test_a_flip_within_a_thin_slab_does_not_pass(brain):
    slab = brain.select_voxels(np.isin(brain.voxels.index[2], range(28, 32)))
    assert examined(slab).gradient_check.verdict == "cannot tell"
    table = replace(slab.gradients, directions=slab.gradients.directions * [-1, 1, 1])
    with pytest.raises(narm_cli.InputError, match="negate x"):
        examined(replace(slab, gradients=table))


@pytest.mark.parametrize("change", [lambda v: np.roll(v, 1, axis=0), lambda v: v[::-1]])
def test_a_table_that_is_out_of_step_gives_the_clean_fit(change):
    save_head(HEAD.vectors)
    narm(*FIT)
    clean = read("fod.nii")
    save_head(reordered(change))
    assert "warning: The gradient table" in narm(*FIT).stderr
    np.testing.assert_array_equal(read("fod.nii"), clean)
    assert json.loads(Path("fod.json").read_text())["gradient_check"]["verdict"] == "suspect"
    assert "order of its volumes" in refusal(*FIT, "--exclude-volumes", "5")


def test_a_shuffled_table_is_refused_unless_it_is_to_be_taken_as_it_is():
    save_head(reordered(SHUFFLED))
    assert "order of its volumes" in refusal(*FIT)
    assert "order of its volumes" in refusal("correct", "dwi.nii", "-o", "out.nii")
    checked = narm("check", "dwi.nii", "--mask", "mask.nii", "--json", exit_code=3)
    assert json.loads(checked.stdout)["gradient_check"]["verdict"] == "suspect"
    assert "warning" in narm(*FIT, "--no-repair").stderr and read("fod.nii").any()


@pytest.mark.parametrize("is_bvec_right", [True, False])
def test_of_two_tables_the_one_that_the_scan_follows_is_taken(is_bvec_right):
    bvec, other = (HEAD.vectors, reordered(SHUFFLED))[:: 1 if is_bvec_right else -1]
    save_head(bvec)
    np.savetxt("dwi.b", np.c_[other, HEAD.b_values])
    assert error_of_table(mask="mask.nii") < 0.01


@pytest.mark.parametrize("is_eddys_output", [True, False])
def test_eddys_vectors_are_taken_only_if_the_scan_follows_them(is_eddys_output):
    turns = np.random.default_rng(0).normal(0, 4, HEAD.vectors.shape)
    turned = Rotation.from_rotvec(turns, degrees=True).apply(HEAD.vectors)
    bvec, eddys = (turned, HEAD.vectors)[:: 1 if is_eddys_output else -1]
    save_head(bvec)
    # The name alone would suggest the opposite.
    name = "other" if is_eddys_output else "dwi"
    np.savetxt(f"{name}.eddy_rotated_bvecs", to_fsl(eddys, heads.AFFINE))
    assert error_of_table(mask="mask.nii") < 0.01


def test_two_tables_that_the_scan_cannot_tell_apart_are_refused_until_one_is_named():
    small = synthetic()
    dwi = small.save()
    np.savetxt("dwi.b", np.c_[small.vectors * [1, -1, 1], small.b_values])
    assert "cannot show which is right" in refusal("fit", dwi, "-o", "fod.nii")
    assert error_of_table(dwi, small.vectors, bval="dwi.bval", bvec="dwi.bvec") < 0.01
