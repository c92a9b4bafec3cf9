"""Gradient deviations, repairs and masks, from files to files."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.data import heads
from narm_cli.errors import InputError
from narm_cli.estimators.fitting import fit
from narm_cli.io.scans import load_scan
from tests.support import narm, refusal
from tests.synthetic import (
    OBLIQUE,
    RAS,
    Synthetic,
    degrees_between,
    read,
    save,
    stored_as,
    synthetic,
)

FIT = ["fit", "dwi.nii.gz", "-o", "fod.nii", "--force"]

pytestmark = pytest.mark.usefixtures("here")


def sidecar():
    return json.loads(Path("fod.json").read_text())


@pytest.mark.parametrize("codes", ["LAS", "RAS", "PSL"])
def test_gradient_deviations_in_any_storage_order(codes):
    scan = synthetic(OBLIQUE, shape=(7, 6, 5)).stored_as(codes)
    # As HCP defines them: v = (I + L)g for the vectors of the bvec file, L column by column.
    matrices = heads.varying_deviations(scan.data.shape[:3])
    scan.nonlinear(matrices).save()
    columns = np.concatenate([matrices[..., column] for column in range(3)], axis=-1)
    save("dev.nii", columns, scan.affine)

    def error(*options):
        narm(*FIT, "--peaks", "peaks.nii", *options)
        return np.median(degrees_between(read("peaks.nii")[..., :3], scan.axes))

    assert error() > 2 and error("--grad-dev", "dev.nii") < 0.4
    assert sidecar()["inputs"]["grad_dev"] == "dev.nii" and sidecar()["parameters"]["grad_dev"]

    save("turned.nii", *stored_as(columns, scan.affine, "ILP"))
    said = refusal("response", "dwi.nii.gz", "--grad-dev", "turned.nii", "-o", "wm.txt")
    assert "another axis order" in said


@pytest.mark.parametrize("codes", ["LPS", "LAS", "PSL"])
def test_tortoises_deviations_are_told_from_hcps_and_mean_the_same(codes, notes):
    scan = synthetic(OBLIQUE).stored_as(codes)
    along_axes = heads.varying_deviations(scan.data.shape[:3])
    flip = np.diag([-np.sign(np.linalg.det(scan.affine)), 1, 1])

    def loaded(matrices):
        columns = matrices.swapaxes(-1, -2).reshape(*matrices.shape[:3], 9)
        return load_scan(scan.save(), grad_dev=save("dev.nii", columns, scan.affine)).deviations

    np.testing.assert_allclose(
        loaded(np.eye(3) + along_axes), loaded(flip @ along_axes @ flip), atol=1e-6
    )
    assert "TORTOISE's" in notes[0] and "HCP's" in notes[1]


def test_deviations_change_each_voxels_b_values():
    shape, table = (16, 16, 12), heads.shells((1000, 20), (2500, 30))
    matrices = heads.varying_deviations(shape)
    head = heads.head(table, shape=shape, deviations=matrices).noisy(10)

    def misplaced(scan):
        return np.quantile(np.abs(fit(scan).fractions[labels == heads.GREY] - [0, 1, 0]), 0.9)

    labels = head.scan().voxels.take(head.labels)
    corrected = head.scan(grad_dev=matrices.swapaxes(-1, -2).reshape(*shape, 9))
    assert misplaced(corrected) < min(0.12, misplaced(head.scan()) / 3)
    with pytest.raises(InputError, match="grad_dev has the shape"):
        head.scan(grad_dev=matrices)


@pytest.mark.parametrize(
    ("values", "affine", "message"),
    [
        (np.zeros(3), RAS, "gradient deviations has 9"),
        (np.zeros(9), OBLIQUE, "mrgrid"),
        (2 * np.eye(3).ravel(), RAS, "a diagonal of about 2,"),
        (0.5 * np.eye(3).ravel(), RAS, "a diagonal of about 0.5,"),
        (5 * (1 - np.eye(3)).ravel(), RAS, "over 60%"),
        (np.full(9, np.nan), RAS, "not finite"),
    ],
)
def test_deviations_that_are_refused(values, affine, message):
    synthetic().save()
    save("dev.nii", np.tile(values, (6, 5, 4, 1)), affine)
    assert message in refusal(*FIT, "--grad-dev", "dev.nii")


@pytest.mark.parametrize("identity", [0, 1], ids=["HCP", "TORTOISE"])
@pytest.mark.parametrize(
    ("change", "told"),
    [
        *((Rotation.from_euler("z", d, degrees=True).as_matrix(), f"by {d}°") for d in (6, 12, 90)),
        (np.diag([-1.0, 1, 1]), "mirrors"),
    ],
)
def test_deviations_that_turn_or_mirror_everything_alike_are_refused(change, told, identity):
    ripples = np.random.default_rng(0).normal(0, 0.01, (6, 5, 4, 3, 3))
    matrices = change @ (np.eye(3) + ripples) - (1 - identity) * np.eye(3)
    image = save("dev.nii", matrices.swapaxes(-1, -2).reshape(6, 5, 4, 9))
    with pytest.raises(InputError, match=f"{told}.*displacement field"):
        load_scan(synthetic().save(), grad_dev=image)


def test_a_few_wild_deviations_are_named_and_ignored():
    synthetic().save()
    narm(*FIT)
    plain, values = read("fod.nii").copy(), np.zeros((6, 5, 4, 9))
    values[0, 0, 0], values[1, 1, 1] = np.nan, -np.eye(3).ravel()
    assert "in 2 voxels" in narm(*FIT, "--grad-dev", save("dev.nii", values)).stderr
    np.testing.assert_allclose(read("fod.nii"), plain, atol=5e-3)


def test_a_7t_table_with_a_response_and_shells_that_name_its_b0():
    scan = synthetic()
    replace(scan, b_values=np.r_[55, 65, scan.b_values[2:]]).save()
    Path("wm.txt").write_text("# Shells: 60,2000\n3545 0 0\n1200 -840 370")
    narm(*FIT, "--response", "wm.txt", "--shells", "60,2000")
    assert sidecar()["response"]["wm"]["coefficients"][0][0] == 3545
    assert "as b=0" in sidecar()["notes"][0]
    assert "no b=0" in refusal(*FIT, "--b0-threshold", 50)


def save_head(head):
    Synthetic(head.data, RAS, head.axes[..., 0, :], head.vectors, head.b_values).save()


def test_repairs_are_told_in_the_log_the_sidecar_and_the_report():
    head = heads.head(heads.shells((1000, 30)), shape=(18, 18, 8)).noisy(20)
    head.data[..., 17:] *= 1.3
    head.data[:, :, 3, 6] *= 0.4
    head.data[:, :, 5, 30:] = 0
    head.data[..., 2] = 0
    save_head(head)
    messages = narm(*FIT).stderr
    repairs = sidecar()["repairs"]
    assert repairs["run_starts"] == [17]
    assert repairs["filled_measurements"] == 4 * repairs["filled_voxels"] > 0
    assert repairs["dropouts"] == [{"slice": 3, "volume": 6, "share": pytest.approx(0.6, abs=0.03)}]
    narm("report", "fod.nii", "-o", "report.html")
    page = Path("report.html").read_text("utf-8")
    for words in ("a step at volume 17", "1 slice in 1 volume had", "Zeros or NaNs"):
        assert words in messages and words in page
    assert "Outliers by slice and volume" in page and "Gaussian-process" in page

    assert "predicted" not in narm(*FIT, "--no-repair").stderr
    assert sidecar()["repairs"] is None


def dice(one, other):
    return 2 * np.sum(one & other) / (one.sum() + other.sum())


def test_the_mask_keeps_a_shaded_brain_and_leaves_the_scalp():
    tissues = heads.Tissues(radii=(0.2, 0.5, 0.64, 0.68))
    head = heads.head(heads.shells((1000, 12), b0=1), tissues, (40, 40, 30))
    brain = head.labels > 0
    distance = ndimage.distance_transform_edt(~brain)
    head.data[(distance > 3) & (distance < 5)] = 900 * np.exp(-1.2e-3 * head.b_values)
    head.data[:] *= np.linspace(0.3, 1.5, 30)[:, None]
    save_head(head.noisy(30))
    narm("mask", "dwi.nii.gz", "-o", "mask.nii")
    mask = read("mask.nii") > 0
    assert mask[brain].mean() > 0.995 and distance[mask].max() < 2.5
    assert "exists already" in refusal("mask", "dwi.nii.gz", "-o", "mask.nii", exit_code=4)

    narm(*FIT, "--auto-mask", "--steps", 0, "--fod-lmax", 4)
    assert not read("fod.nii")[~mask].any()
    assert sidecar()["auto_mask"] and sidecar()["voxels"] == mask.sum()


@pytest.mark.parametrize("level", [0.01, 0.05, 0.1, 0.3])
def test_the_mask_leaves_an_even_background(level):
    scan = synthetic(shape=(16, 8, 8))
    scan.data[:6] *= level
    scan.save()
    narm("mask", "dwi.nii.gz", "-o", "mask.nii")
    mask = read("mask.nii") > 0
    assert mask[6:].all() and not mask[:4].any()


def test_a_flat_image_has_no_mask():
    scan = synthetic()
    replace(scan, data=np.ones_like(scan.data)).save()
    assert "Give a --mask" in refusal("mask", "dwi.nii.gz", "-o", "mask.nii")


def test_the_mask_of_a_real_brain(real_scan):
    folder = real_scan("prisma-repeats/yaw")
    narm("mask", folder / "dwi.nii.gz", "-o", "mask.nii")
    assert dice(read("mask.nii") > 0, read(folder / "mask.nii.gz") > 0) > 0.95
