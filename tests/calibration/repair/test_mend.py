from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.data import heads
from narm_cli.calibration.repair import mend
from narm_cli.calibration.repair.record import Repairs
from narm_cli.estimators.fitting import fit
from narm_cli.io.arrays import scan_from_arrays
from narm_cli.io.scans import load_scan

SHAPE, SIGMA = (24, 24, 12), 50
TRUTH = heads.head(heads.shells((1000, 24), (2000, 36), b0=6), shape=SHAPE)
HEAD = TRUTH.noisy(SIGMA)
VOLUMES = np.arange(66)


def repaired(scan):
    return mend.repaired(scan, scan.usable())[:2]


def mended(data, head=HEAD):
    scan = replace(head, data=data.astype(np.float32)).scan()
    before = scan.signal.copy()
    result, repairs = repaired(scan)
    np.testing.assert_array_equal(scan.signal, before)
    return result.voxels.scatter(result.signal), repairs


def assert_only_mended(image, damaged):
    """Predictions are as near the truth as measurements are, and nothing else has changed."""
    inside = np.broadcast_to((HEAD.labels > 0)[..., None], damaged.shape)
    assert np.sqrt(np.mean((image - TRUTH.data)[damaged & inside] ** 2)) < SIGMA
    np.testing.assert_array_equal(image[inside & ~damaged], HEAD.data[inside & ~damaged])


def slab_edge():
    damaged = np.zeros(HEAD.data.shape, bool)
    damaged[:, :, 7, 40:] = damaged[:, :, 6, 58:] = True
    return damaged


@pytest.mark.parametrize("value", [0, np.nan])
def test_measurements_outside_the_slab_are_predicted_and_counted(value):
    damaged = slab_edge()
    image, repairs = mended(np.where(damaged, value, HEAD.data))
    assert_only_mended(image, damaged)
    assert repairs.filled_measurements == damaged[HEAD.labels > 0].sum()
    assert repairs.filled_voxels == np.sum(HEAD.labels[:, :, 6:8] > 0)
    listed = {(gap.slice, gap.volume) for gap in repairs.gaps}
    assert listed == set(map(tuple, np.argwhere(damaged[0, 0]))) and not repairs.dropouts


def test_the_fit_at_the_slabs_edge_is_within_three_times_the_clean_error():
    damaged = replace(HEAD, data=np.where(slab_edge(), 0, HEAD.data))
    edge = np.indices(SHAPE)[2] == 7
    clean, ours = (np.array(HEAD.errors(fit(h.scan()).fod, edge)) for h in (HEAD, damaged))
    assert (ours < 3 * clean).all()


def test_a_voxel_with_too_little_left_is_skipped():
    data = HEAD.data.copy()
    data[10:14, 6:9, 6, 10:] = 0
    data[12, 12, 3, HEAD.b_values == 0] = np.nan
    scan = repaired(replace(HEAD, data=data).scan())[0]
    assert np.sum(~scan.usable()) == 13


def test_without_a_mask_a_voxel_with_a_nan_is_kept_for_repair():
    data = np.where(slab_edge(), np.nan, HEAD.data)
    scan = scan_from_arrays(data, heads.AFFINE, HEAD.b_values, HEAD.vectors)
    assert scan.voxels.mask[HEAD.labels > 0].all()
    assert scan.voxels.mask[HEAD.labels == 0].mean() < 0.01


@pytest.mark.parametrize("axis", [0, 2])
def test_dropouts_are_found_across_any_axis(axis):
    cells = {(4, 3), (6, 3), (8, 3), (5, 20), (6, 20), (7, 30), (7, 31), (7, 32), (5, 11)}
    cells = {(place + 6 * (axis == 0), volume) for place, volume in cells}
    damaged = np.zeros(HEAD.data.shape, bool)
    for place, volume in cells:
        np.moveaxis(damaged, axis, 0)[place, ..., volume] = True
    image, repairs = mended(HEAD.data * np.where(damaged, 0.5, 1))
    assert repairs.slice_axis == axis
    assert {(dropout.slice, dropout.volume) for dropout in repairs.dropouts} == cells
    assert [dropout.share for dropout in repairs.dropouts] == pytest.approx([0.5] * 9, abs=0.04)
    assert_only_mended(image, damaged)


def test_three_dropouts_among_twenty_directions_do_not_hide_each_other(real_scan):
    folder = real_scan("prisma-repeats/ortho")
    scan = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    scan.signal[np.ix_(scan.voxels.index[2] == 16, [7, 12, 13])] *= 0.6
    found = [(dropout.slice, dropout.volume) for dropout in repaired(scan)[1].dropouts]
    assert found == [(16, 7), (16, 12), (16, 13)]


def test_a_change_in_one_part_of_the_head_is_no_gain():
    data = HEAD.data.copy()
    data[:10, ..., 37:] *= 1.3
    assert not mended(data)[1].gains


def test_a_repair_sets_in_by_degrees():
    means = []
    for loss in np.arange(0.1, 0.36, 0.02):
        data = HEAD.data.copy()
        data[:, :, 5, 3] *= 1 - loss
        means.append(
            mended(data)[0][:, :, 5, 3].sum() / HEAD.data[HEAD.labels[..., 5] > 0, 5, 3].sum()
        )
    assert np.abs(np.diff(means)).max() < 0.09
    assert means[0] == pytest.approx(0.9, abs=1e-4) and means[-1] == pytest.approx(1, abs=0.02)


def test_a_volume_that_is_lost_throughout_is_left_out_and_spoils_no_noise_estimate():
    data = HEAD.data * np.where(VOLUMES == 5, 0.4, 1)
    result = fit(replace(HEAD, data=data).scan())
    assert result.repairs.left_out == (5,) and not result.repairs.gains
    assert np.median(result.noise) == pytest.approx(SIGMA, rel=0.06)


@pytest.mark.parametrize(
    ("gains", "starts"),
    [
        (np.where(VOLUMES < 37, 1, 1.3), (37,)),
        (1 - 0.08 * VOLUMES / 65, ()),
        (np.select([VOLUMES < 22, VOLUMES < 44], [1, 0.8], 1.1) * (1 - VOLUMES / 900), (22, 44)),
    ],
)
def test_gains_are_undone_even_among_dropouts(gains, starts):
    data = HEAD.data * gains
    data[:, :, 5, [3, 14, 25, 50]] *= 0.3
    _, repairs = mended(data)
    assert repairs.run_starts == starts and len(repairs.dropouts) == 4
    np.testing.assert_allclose(np.array(repairs.gains)[:, 1], gains, atol=0.012)


def test_runs_of_different_shells_are_matched_by_their_b0_volumes():
    runs = heads.shells((1000, 20), b0=1), heads.shells((2000, 30), b0=1)
    head = heads.head(tuple(map(np.concatenate, zip(*runs, strict=True))), shape=SHAPE).noisy()
    gains = np.repeat([1, 0.75], [21, 31])
    np.testing.assert_allclose(
        np.array(mended(head.data * gains, head)[1].gains)[:, 1], gains, 0.01
    )


def test_a_bright_first_volume_is_no_run_of_its_own():
    assert not mended(HEAD.data * np.where(VOLUMES == 0, 1.1, 1))[1].gains


def low_rank(data):
    left, values, right = np.linalg.svd(data.reshape(-1, 66), full_matrices=False)
    return ((left[:, :10] * values[:10]) @ right[:10]).reshape(data.shape)


def real_valued(head):
    return replace(head, data=np.random.default_rng(1).normal(head.data, SIGMA))


SOUND = {
    "raw": lambda: HEAD,
    "without noise": lambda: TRUTH,
    "noisy and rounded": lambda: replace(HEAD, data=(TRUTH.noisy(150).data / 100).round()),
    "clipped at zero": lambda: replace(
        HEAD, data=np.random.default_rng(0).normal(TRUTH.data, SIGMA).clip(0)
    ),
    "real-valued": lambda: real_valued(heads.head(heads.shells((3000, 60)))),
    "denoised": lambda: replace(HEAD, data=low_rank(HEAD.data)),
    "interpolated": lambda: replace(
        HEAD, data=ndimage.shift(HEAD.data, (0.4, 0.5, 0.3, 0), order=1)
    ),
    "a grid": lambda: heads.head(heads.q_grid(40), shape=SHAPE).noisy(),
    "twelve directions": lambda: heads.head(heads.shells((3000, 12), b0=1), shape=SHAPE).noisy(),
}


def assert_unchanged(scan, least_weight):
    result, repairs, weights = mend.repaired(scan, scan.usable())
    assert result is scan and replace(repairs, outliers=()) == Repairs()
    assert not any(matters for _, matters in repairs.judged_sentences())
    assert weights.min() > least_weight and np.mean(weights == 1) > 0.8


@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_scan_passes_unchanged(kind):
    scan = SOUND[kind]().scan()
    assert_unchanged(scan, least_weight=0.9)


@pytest.mark.parametrize(
    "name", ["mdt-b1k-b2k", "batman-3shell", "prisma-repeats/ortho", "philips-brain32"]
)
def test_a_real_scan_passes_unchanged(name, real_scan):
    folder = real_scan(name)
    scan = load_scan(folder / "dwi.nii.gz", mask=next(folder.glob("mask.*"), None))
    assert_unchanged(scan, least_weight=0.3)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("is_real", [False, True], ids=["floor removed", "real values clipped"])
def test_zeros_from_clipping_at_the_noise_floor_are_no_damage(is_real, seed):
    head = heads.head(heads.shells((3000, 60)))
    if is_real:
        data = np.maximum(np.random.default_rng(seed).normal(head.data, SIGMA), 0)
    else:
        data = np.sqrt(np.maximum(head.noisy(SIGMA, seed).data ** 2 - 2 * SIGMA**2, 0))
    repairs = mended(data, head)[1]
    assert not repairs.dropouts and not repairs.filled_voxels


@pytest.mark.parametrize("growth", [2, 4])
def test_the_rim_of_a_dilated_mask_has_no_dropouts(real_scan, growth):
    folder = real_scan("philips-brain32")
    scan = load_scan(folder / "dwi.nii.gz")
    mask = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz").voxels.mask.copy()
    mask[..., :26] = mask[..., 34:] = False
    mask[..., 26:34] = ndimage.binary_dilation(mask[..., 26:34], iterations=growth)
    assert not repaired(scan.select_voxels(scan.voxels.take(mask)))[1].dropouts
