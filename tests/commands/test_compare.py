"""Scan against rescan: two grids, transforms, and the paper's experiment."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import io, ndimage
from scipy.spatial.transform import Rotation

from benchmarks.data import heads
from narm_cli import load_fod, load_scan, save_fod
from narm_cli.calibration.tensors import smoothed_tensors
from narm_cli.sphere import harmonics
from tests.support import CHECKOUT, narm, refusal
from tests.synthetic import OBLIQUE, read, save, stored_as, to_fsl, unit

pytestmark = pytest.mark.usefixtures("here")

# From a point in the first scan to the same point in the second.
MOVE = nib.affines.from_matvec(Rotation.from_rotvec([0.3, -0.2, 0.25]).as_matrix(), [2, 3, -2])
AXES = unit(np.random.default_rng(0).normal(size=(6, 5, 4, 3)))


def fods(axes):
    lobes = harmonics.basis(axes.reshape(-1, 3), 8) * harmonics.blur(0.04, 8)
    return lobes.reshape(*axes.shape[:3], -1).astype(np.float32)


def compared(*arguments):
    result = narm("compare", *arguments, "--json")
    return json.loads(result.stdout), result.stderr


@pytest.fixture
def pair(here):
    """One head in two places, the second stored in another order and with a wider grid."""
    save("a.nii", fods(AXES), OBLIQUE)
    wider = np.pad(fods(AXES @ MOVE[:3, :3].T), [(0, 2), (0, 1), (0, 0), (0, 0)])
    save("b.nii", *stored_as(wider, MOVE @ OBLIQUE, "PSR"))
    np.savetxt("rigid.txt", MOVE[:3])


def test_a_head_that_moved_agrees_with_itself_under_the_transform(pair):
    found, said = compared("a.nii", "b.nii", "--transform", "rigid.txt")
    assert found["voxels"] == 120 and found["one_sided_voxels"] == 0 and "warning" not in said
    assert found["median_angle"] < 0.05 and found["median_ot"] < 1e-3
    found, said = compared("a.nii", "b.nii")
    assert found["overlap"]["median_angle"] > 20 and "did not move" in said
    save("peaks.nii", np.float32(AXES @ MOVE[:3, :3].T), MOVE @ OBLIQUE)
    assert compared("a.nii", "peaks.nii", "--transform", "rigid.txt")[0]["median_angle"] < 0.1


@pytest.mark.parametrize("codes", ["PSR", "PSL"])
def test_flirts_matrix_is_read_as_mrtrix3_reads_it(pair, mrtrix, codes):
    image = nib.load("b.nii")
    save("b.nii", *stored_as(read("b.nii").astype("f4"), image.affine, codes))

    def imported(matrix):
        np.savetxt("flirt.mat", matrix)
        mrtrix("transformconvert", "flirt.mat", "b.nii", "a.nii", "flirt_import", "t.txt", "-force")
        return np.loadtxt("t.txt")

    # The head is moved to suit a matrix, since MRtrix3 writes none for FLIRT.
    flirt = nib.affines.from_matvec(Rotation.from_rotvec([1, 0.4, -0.3]).as_matrix(), [3, 1, -2])
    np.savetxt("rigid.txt", imported(flirt))
    theirs, ours = (
        compared("a.nii", "b.nii", *flags)[0]
        for flags in (["--transform", "rigid.txt"], ["--flirt", "flirt.mat"])
    )
    assert ours["overlap"]["voxels"] == theirs["overlap"]["voxels"] > 5
    assert ours["median_angle"] == pytest.approx(theirs["median_angle"], abs=0.01)


LPS = np.diag([-1, -1, 1, 1])


@pytest.mark.parametrize(
    ("matrix", "words"), [(np.linalg.inv(MOVE), "swap the two"), (LPS @ MOVE @ LPS, "LPS")]
)
def test_a_transform_that_fits_better_when_read_another_way_is_refused(pair, matrix, words):
    np.savetxt("rigid.txt", matrix)
    assert words in refusal("compare", "a.nii", "b.nii", "--transform", "rigid.txt")


@pytest.mark.parametrize("name", ["itk.txt", "0GenericAffine.mat"])
def test_itks_transform_is_read_with_its_centre(pair, name):
    matrix, centre, kind = LPS @ MOVE @ LPS, np.array([5.0, -7, 3]), "AffineTransform_double_3_3"
    numbers = np.r_[matrix[:3, :3].ravel(), matrix[:3] @ [*centre, 1] - centre]
    io.savemat("0GenericAffine.mat", {kind: numbers[:, None], "fixed": centre[:, None]}, format="4")
    Path("itk.txt").write_text(
        f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}\n"
        f"Parameters: {' '.join(map(str, numbers))}\nFixedParameters: 5 -7 3\n"
    )
    found = compared("a.nii", "b.nii", "--transform", name)[0]
    assert found["voxels"] == 120 and found["median_angle"] < 0.05
    Path(name).write_bytes(Path(name).read_bytes()[:70])
    assert name in refusal("compare", "a.nii", "b.nii", "--transform", name)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.diag([1.1, 1, 1, 1]), "not rigid"),
        (np.diag([-1, 1, 1, 1]), "not rigid"),
        (np.eye(3), "no linear transform"),
        (np.full((3, 4), np.nan), "no linear transform"),
        (nib.affines.from_matvec(np.eye(3), [900, 0, 0]), "wholly outside"),
    ],
)
def test_what_is_no_rigid_transform_of_these_images_is_refused(pair, matrix, words):
    np.savetxt("t.txt", matrix)
    assert words in refusal("compare", "a.nii", "b.nii", "--transform", "t.txt")


def test_voxels_that_one_image_lacks_are_counted_but_not_compared():
    part = fods(AXES)
    part[:2] = 0
    found = compared(save("a.nii", fods(AXES)), save("b.nii", part))[0]
    assert (found["voxels"], found["one_sided_voxels"], found["same_peak_count"]) == (80, 40, 1)
    assert found["overlap"]["voxels"] == 80
    assert "in both images" in refusal("compare", "b.nii", save("rest.nii", fods(AXES) - part))


@pytest.mark.parametrize("basis", ["mrtrix3", "dipy", "dipy-voxel"])
def test_a_brains_fod_without_a_record_is_read_in_the_basis_in_which_it_continues(real_scan, basis):
    folder = real_scan("tractor-bedpostx")
    scan = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    tensors = smoothed_tensors(scan := scan.select_voxels(scan.usable()))
    image = scan.voxels.scatter(fods(tensors.axes[:, None, None])[:, 0, 0] * tensors.fa[:, None])
    save("native.nii", *stored_as(np.float32(image), scan.voxels.affine, "RAS"))
    fod = load_fod("native.nii", basis="mrtrix3")
    save_fod("export.nii", fod, basis=basis)
    bare = save("bare.nii", np.float32(read("export.nii")), fod.voxels.affine)
    np.testing.assert_allclose(load_fod(bare).coefficients, fod.coefficients, atol=1e-4)


def test_the_papers_experiment_runs_as_the_manual_has_it(mrtrix):
    head = heads.head(heads.shells((2000, 30)), shape=(28, 32, 20)).textured()
    turn = nib.affines.from_matvec(Rotation.from_rotvec([0.1, 0, 0.15]).as_matrix(), [3, -2, 1])
    for seed, (name, affine) in enumerate(
        {"scan": heads.AFFINE, "rescan": turn @ heads.AFFINE}.items()
    ):
        Path(name).mkdir()
        save(f"{name}/dwi.nii.gz", head.noisy(30, seed).data, affine)
        save(f"{name}/mask.nii.gz", np.uint8(ndimage.binary_dilation(head.labels > 0)), affine)
        np.savetxt(f"{name}/dwi.bval", head.b_values[None])
        np.savetxt(f"{name}/dwi.bvec", to_fsl(head.vectors, heads.AFFINE).T)
    region = np.zeros(head.labels.shape, np.uint8)
    region[17:21, 14:18, 8:11] = 1
    save("scan/region.nii.gz", region)
    recipe = re.search(r"```sh\n(.*?)```", (CHECKOUT / "docs/paper.md").read_text("utf-8"), re.S)[1]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", recipe], capture_output=True, text=True, env={**os.environ, "PATH": path}
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["voxels"] == 48 and found["kappa"] == 0.005 and found["same_peak_count"] > 0.9
    # Without the rotation of the FODs, the peaks would lie some 8° apart.
    assert found["median_angle"] < 3 and np.isfinite(read("rescan/peaks.nii.gz")[..., 3]).sum() > 40
