import os
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from narm_cli import Confidence, InputError, Peaks, Voxels, save_bedpostx
from tests.support import TEST_DATA
from tests.synthetic import OBLIQUE, RAS, degrees_between, read, save, synthetic, to_fsl, unit

pytestmark = pytest.mark.usefixtures("here")

AXES = unit(np.array([[0.3, 0.55, 0.8], [0.9, -0.4, 0.1]]))
LAS = np.diag([-2.0, 2, 2, 1])


def crossing(affine=RAS, probability=(1, 0.8)):
    """The same two fibres in all voxels but one, which is outside the mask."""
    voxels = Voxels(np.arange(24).reshape(4, 3, 2) > 0, affine)

    def table(values):
        values = np.float32([*values, np.nan * values[0]])
        return np.repeat(values[None], len(voxels), axis=0)

    peaks = Peaks(table(AXES * [[2], [1]]), np.full(len(voxels), 2, np.uint8), voxels)
    return Confidence(peaks, table([0.02, 0.06]), table(probability), table([0.4, 0.25]))


def samples(folder, fibre):
    """The directions (voxels, samples, 3) and fractions inside the mask, as FSL reads them."""
    mask = read(f"{folder}/nodif_brain_mask.nii.gz") > 0
    th, ph, f = (read(f"{folder}/merged_{n}{fibre}samples.nii.gz")[mask] for n in ("th", "ph", "f"))
    assert th.all() and ph.all()
    return np.stack([np.sin(th) * np.cos(ph), np.sin(th) * np.sin(ph), np.cos(th)], axis=-1), f


def inside(name):
    return read(f"out/{name}.nii.gz")[read("out/nodif_brain_mask.nii.gz") > 0]


@pytest.mark.parametrize("affine", [RAS, LAS, OBLIQUE, OBLIQUE @ LAS])
def test_samples_fill_their_cones_in_the_frame_of_the_bvecs(affine):
    sure = crossing(affine)
    save_bedpostx("out", sure, samples=100)
    for fibre, axis in enumerate(to_fsl(AXES, affine)):
        directions, fractions = samples("out", fibre + 1)
        assert directions.shape == (23, 100, 3)
        errors = degrees_between(directions, axis)
        assert np.mean(errors < sure.cone95[0, fibre]) == pytest.approx(0.95, abs=0.003)
        assert fractions.mean() == pytest.approx([0.4, 0.8 * 0.25][fibre], abs=0.002)
        assert degrees_between(inside(f"dyads{fibre + 1}"), axis).max() < 1.5
    assert errors[fractions > 0].max() < errors[fractions == 0].min() + 0.01
    np.testing.assert_allclose(nib.load("out/merged_f1samples.nii.gz").affine, affine, atol=1e-5)


def test_the_summaries_are_those_of_the_samples():
    save_bedpostx("out", crossing(probability=(0.3, 1)))
    assert degrees_between(inside("dyads1"), to_fsl(AXES[1], RAS)).max() < 3
    for fibre, mean in zip((1, 2, 3), (0.25, 0.12, 0), strict=True):
        directions, _ = samples("out", fibre)
        cosines = np.einsum("vsk,vk->vs", directions, inside(f"dyads{fibre}"))
        dispersion = inside(f"dyads{fibre}_dispersion")
        np.testing.assert_allclose(dispersion, 1 - np.mean(cosines**2, axis=1), atol=1e-5)
        np.testing.assert_allclose(inside(f"mean_f{fibre}samples"), mean, atol=0.009)
        for name in (f"{angle}{fibre}samples" for angle in ("th", "ph", "f")):
            merged = inside(f"merged_{name}").mean(axis=1)
            np.testing.assert_allclose(inside(f"mean_{name}"), merged, atol=1e-5)
    np.testing.assert_allclose(dispersion, 2 / 3, atol=0.05)
    np.testing.assert_allclose(inside("mean_fsumsamples"), 0.37, atol=0.009)


def test_the_dyads_that_tractseg_reads_are_zero_where_a_fibre_is_slight():
    for probability, is_kept in ((0.3, True), (0.1, False)):
        save_bedpostx("out", crossing(probability=(1, probability)))
        assert inside("dyads2").any() and not inside("dyads3_thr0.05").any()
        np.testing.assert_array_equal(inside("dyads2_thr0.05"), is_kept * inside("dyads2"))


def test_bad_arguments_write_nothing():
    for sure, settings in [(None, {}), (crossing(), {"samples": 0}), (crossing(), {"seed": -1})]:
        with pytest.raises(InputError, match="out cannot"):
            save_bedpostx("out", sure, **settings)
    assert not Path("out").exists()


def test_the_stored_folders_hold_their_fibres():
    scan, folder = synthetic(OBLIQUE, (4, 3, 3)), TEST_DATA / "confidence"
    directions, fractions = samples(folder / "bedpostx", 1)
    errors = degrees_between(directions, to_fsl(scan.axes, OBLIQUE).reshape(-1, 1, 3))
    cones, probability = (read(folder / f"{name}.nii.gz") for name in ("cone95", "probability"))
    assert np.median(errors) < np.median(cones[..., 0]) < 5
    assert fractions.mean() > 0.5 and probability[..., 0].min() > 0.95


def test_workbench_finds_the_fibres():
    if not shutil.which("wb_command") and not os.environ.get("CI"):
        pytest.skip("Connectome Workbench is not installed")
    save_bedpostx("out", crossing(LAS))
    save("mask.nii", read("out/nodif_brain_mask.nii.gz").astype(np.float32), LAS)
    Path("labels.txt").write_text("OTHER\n1 255 255 255 255\n")
    merged = [f"out/merged_{n}{i}samples.nii.gz" for i in (1, 2, 3) for n in ("f", "th", "ph")]
    for arguments in (
        ["-volume-label-import", "mask.nii", "labels.txt", "labels.nii"],
        ["-estimate-fiber-binghams", *merged, "labels.nii", "out.fiberTEMP.nii"],
    ):
        subprocess.run(["wb_command", *arguments], check=True)
    # After a voxel's position, each fibre has seven numbers: f, its deviation, θ, φ and the fan.
    table = np.asarray(nib.load("out.fiberTEMP.nii").dataobj).reshape(24, 23).T
    f, _, th, ph = table[:, 3:].reshape(23, 3, 7).transpose(2, 0, 1)[:4]
    np.testing.assert_allclose(f, np.tile([0.4, 0.2, 0], (23, 1)), atol=0.006)
    found = np.stack([np.sin(th) * np.cos(ph), np.sin(th) * np.sin(ph), np.cos(th)], axis=-1)
    assert degrees_between(found[:, :2], to_fsl(AXES, LAS)).max() < 3
