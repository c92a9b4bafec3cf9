"""Scans as MRtrix3 and QSIPrep keep them."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import sh_to_sf

from narm_cli.io.scans import load_scan
from tests.support import CHECKOUT, narm, refusal
from tests.synthetic import OBLIQUE, degrees_between, read, save, synthetic

SCAN = synthetic(OBLIQUE, shells=(1000, 2500))
FSL = ["-fslgrad", "dwi.bvec", "dwi.bval"]

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("name", "strides"), [("a b.mif", "2,3,4,1"), ("a b.mif.gz", "-3,1,-2,-4")]
)
def test_a_mif_with_its_table_is_the_same_scan(mrtrix, name, strides):
    mrtrix("mrconvert", SCAN.save(), *FSL, "-strides", strides, name)
    np.savetxt("a b.b", np.ones((len(SCAN.b_values), 4)))
    ours, theirs = load_scan("dwi.nii.gz"), load_scan(name)
    np.testing.assert_array_equal(theirs.signal, ours.signal)
    np.testing.assert_allclose(theirs.gradients.directions, ours.gradients.directions, atol=1e-6)
    np.testing.assert_allclose(theirs.gradients.b_values, ours.gradients.b_values, rtol=1e-6)
    np.savetxt("given.b", np.column_stack([SCAN.vectors, SCAN.b_values * 2]))
    assert load_scan(name, grad="given.b").gradients.b_values.max() == pytest.approx(5000)


def test_a_table_in_the_header_that_is_too_short_is_refused(mrtrix):
    mrtrix("mrconvert", SCAN.save(), *FSL, "dwi.mif")
    Path("dwi.mif").write_bytes(Path("dwi.mif").read_bytes().replace(b"dw_scheme", b"forgotten", 1))
    assert "dwi.mif has 61 entries" in refusal("check", "dwi.mif")


def test_the_recipe_that_stays_in_mif(mrtrix):
    SCAN.save(), save("mask.nii.gz", np.ones(SCAN.data.shape[:3], np.uint8), OBLIQUE)
    page = (CHECKOUT / "docs/recipes.md").read_text("utf-8")
    for line in re.search(r"### Staying in .mif.*?```sh\n(.*?)```", page, re.S)[1].splitlines():
        tool, *arguments = shlex.split(line)
        narm(*arguments) if tool == "narm" else mrtrix(tool, *arguments)
    mrtrix("mrconvert", "peaks.mif", "peaks.nii")
    assert np.median(degrees_between(read("peaks.nii")[..., :3], SCAN.axes)) < 1
    assert mrtrix("mrinfo", "wmfod_8.mif", "-size").split() == ["6", "5", "4", "45"]
    assert {path.suffix for path in Path("maps").iterdir()} == {".mif"}
    options = ["--sigma", "maps/noise.mif", "--fractions", "fractions.mif.gz"]
    narm("fit", "dwi.mif", *options, "-o", "again.mif")
    assert float(mrtrix("mrstats", "fractions.mif.gz", "-output", "median").split()[0]) > 0.9
    narm("report", "wmfod.mif", "--dwi", "dwi.mif", "--maps", "maps", "-o", "report.html")
    assert "Fibre dispersion" in Path("report.html").read_text("utf-8")


def test_a_study_of_mif_scans(mrtrix):
    Path("in/sub-1/dwi").mkdir(parents=True)
    mrtrix("mrconvert", SCAN.save(), *FSL, "in/sub-1/dwi/sub-1_dwi.mif")
    mrtrix("mrconvert", "dwi.nii.gz", *FSL, "-coord", 3, "0,1", "in/sub-1/dwi/sub-1_dir-PA_dwi.mif")
    assert "only b=0 volumes" in narm("batch", "in", "out").stderr
    (peaks,) = Path("out").rglob("*peaks_dwimap.nii.gz")
    assert np.median(degrees_between(read(peaks)[..., :3], SCAN.axes)) < 1


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_on_qsipreps_scans_dipy_is_warned_of_and_dipy_voxel_matches_dipy():
    scan = synthetic().stored_as("LPS")
    dwi, bvecs = scan.save(), scan.vectors * [-1, -1, 1]
    np.savetxt("dwi.bvec", bvecs.T)
    np.savetxt("dwi.b", np.column_stack([scan.vectors, scan.b_values]))
    assert "Use dipy-voxel" in narm("fit", dwi, "--basis", "dipy", "-o", "dipy.nii").stderr
    assert "dipy-voxel" not in narm("fit", dwi, "--grad", "dwi.b", "-o", "fod.nii").stderr
    assert "Use dipy-voxel" in narm("convert", "fod.nii", "--to", "dipy", "-o", "no.nii").stderr
    assert not narm("convert", "fod.nii", "--to", "dipy-voxel", "-o", "voxel.nii").stderr
    own = TensorModel(gradient_table(scan.b_values, bvecs=bvecs)).fit(scan.data).evecs[..., 0]
    sphere, lmax = default_sphere.subdivide(n=2), json.loads(Path("fod.json").read_text())["lmax"]
    for name, matches in (("voxel.nii", True), ("dipy.nii", False)):
        axes = sphere.vertices[sh_to_sf(read(name), sphere, sh_order_max=lmax).argmax(axis=-1)]
        assert (np.median(degrees_between(axes, own)) < 2) == matches


def test_an_export_that_lost_its_stamp(mrtrix):
    narm("fit", SCAN.save(), "--basis", "dipy", "-o", "fod_dipy.nii.gz")
    assert "does not state" not in narm("peaks", "fod_dipy.nii.gz", "-o", "stamped.nii").stderr
    page = (CHECKOUT / "docs/recipes.md").read_text("utf-8")
    for line in re.search(r"### An FOD without.*?```sh\n(.*?)```", page, re.S)[1].splitlines():
        tool, *arguments = shlex.split(line)
        messages = narm(*arguments).stderr if tool == "narm" else mrtrix(tool, *arguments)
        assert "does not state" not in messages
    np.testing.assert_allclose(read("peaks_dipy.nii.gz"), read("stamped.nii"), atol=1e-5)

    assumed = "copy.nii.gz does not state its basis. It is read as mrtrix3"
    assert assumed in narm("peaks", "copy.nii.gz", "-o", "wrong.nii").stderr
    assert assumed in narm("compare", "copy.nii.gz", "stamped.nii").stderr
    narm("convert", "copy.nii.gz", "--lmax", 8, "-o", "cut.nii", "--quiet")
    assert assumed in json.loads(Path("cut.json").read_text())["notes"][0]


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("-", "a pipe, which narm does not read"),
        ("dwi-[].mif", "mrconvert 'dwi-[].mif' joined.mif"),
        ("dwi-[0:5].nii.gz", "a series of images"),
        ("dwi[a].mif", "does not exist"),
    ],
)
@pytest.mark.parametrize("command", ["fit", "peaks"])
def test_pipes_and_image_series_are_refused_by_name(command, name, told):
    assert told in refusal(command, name, "-o", "out.nii")


def test_a_file_with_brackets_in_its_name_is_read():
    assert len(load_scan(SCAN.save("dwi[1]")).voxels) == 120
