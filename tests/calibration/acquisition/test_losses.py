from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.data import heads
from narm_cli.calibration.acquisition.correct import correct, measure_motion
from narm_cli.calibration.acquisition.findings import report_findings
from narm_cli.calibration.selection import among_peers
from narm_cli.errors import InputError
from narm_cli.estimators.fitting import fit
from narm_cli.io.arrays import scan_from_arrays
from narm_cli.io.scans import load_scan

SHAPE, SIGMA = (24, 24, 12), 50
TRUTH = heads.head(heads.shells((1000, 24), (2000, 36), b0=6), shape=SHAPE)
HEAD = TRUTH.noisy(SIGMA)
VOLUMES = np.arange(66)


def repaired(scan):
    found = correct(scan)
    return found.scan, report_findings(found, scan.gradients)[1]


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


@pytest.mark.parametrize("loss", [0.25, 0.35, 0.9])
def test_a_slice_is_predicted_from_a_quarter_of_its_signal_lost(loss):
    damaged = np.zeros(HEAD.data.shape, bool)
    damaged[:, :, 5, 3] = True
    assert_only_mended(mended(HEAD.data * (1 - loss * damaged))[0], damaged)


def test_a_slice_that_moved_is_predicted():
    data, damaged = HEAD.data.copy(), np.zeros(HEAD.data.shape, bool)
    data[:, :, 5, 11], damaged[:, :, 5, 11] = np.roll(data[:, :, 5, 11], 3, axis=0), True
    assert_only_mended(mended(data)[0], damaged)


def test_a_very_dark_volume_has_little_say_and_spoils_no_noise_estimate():
    dark = replace(TRUTH, data=TRUTH.data * np.where(VOLUMES == 5, 0.4, 1))
    result = fit(dark.noisy(SIGMA).scan())
    assert dict(result.repairs.weights)[5] < 0.5
    assert np.median(result.noise) == pytest.approx(SIGMA, rel=0.06)


def test_a_slice_that_half_of_a_shell_lacks_keeps_its_other_volumes():
    head = heads.head(heads.shells((1000, 32), (2500, 32), b0=6)).noisy()
    slices, volumes = np.indices(head.data.shape)[2:]
    assert not mended(head.data * ((slices != 13) | (volumes < 42)), head)[1].dropouts


def test_a_still_head_without_shells_is_not_moved_by_its_fading_fluid():
    for table in (heads.q_grid(64), heads.free_form(64)):
        assert not measure_motion(heads.head(table).noisy().scan()).poses.any()


def test_the_fibres_that_all_voxels_share_are_no_gains():
    head = heads.head(heads.shells((2000, 20)), shape=SHAPE)
    data = np.broadcast_to(head.data[head.labels == heads.CROSSING][0], head.data.shape)
    assert not mended(replace(head, data=data).noisy(20).data, head)[1].gains


def test_a_scan_that_has_lost_too_much_is_refused():
    with pytest.raises(InputError, match="too little for a sound result"):
        mended(np.where((np.indices(SHAPE)[2] < 8)[..., None] & (VOLUMES > 8), np.nan, HEAD.data))


@pytest.mark.parametrize(
    ("gains", "starts"),
    [
        (np.where(VOLUMES < 37, 1, 1.3), (37,)),
        (1 - 0.08 * VOLUMES / 65, ()),
        (np.select([VOLUMES < 22, VOLUMES < 44], [1, 0.8], 1.1) * (1 - VOLUMES / 900), (22, 44)),
        (np.exp(np.random.default_rng(0).normal(0, 0.1, 66) * (VOLUMES > 0)), ()),
    ],
)
def test_gains_are_undone_even_among_dropouts(gains, starts):
    data = HEAD.data * gains
    data[:, :, 5, [3, 14, 25, 50]] *= 0.3
    _, repairs = mended(data)
    assert repairs.run_starts == starts and len(repairs.dropouts) == 4
    # Nothing ties the mean of a shell's scattered gains to that of b=0.
    ratios = np.array(repairs.gains)[:, 1] / gains
    if np.std(np.diff(gains)) > 0.1:
        ratios /= among_peers(ratios, HEAD.scan().gradients)
    np.testing.assert_allclose(ratios, 1, atol=0.02)


def test_runs_of_different_shells_are_matched_by_their_b0_volumes():
    runs = heads.shells((1000, 20), b0=1), heads.shells((2000, 30), b0=1)
    head = heads.head(tuple(map(np.concatenate, zip(*runs, strict=True))), shape=SHAPE).noisy()
    gains = np.repeat([1, 0.75], [21, 31])
    np.testing.assert_allclose(
        np.array(mended(head.data * gains, head)[1].gains)[:, 1], gains, 0.01
    )


def test_a_bright_first_volume_is_no_run_of_its_own():
    assert not mended(HEAD.data * np.where(VOLUMES == 0, 1.1, 1))[1].run_starts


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
    found = correct(scan)
    assert found.scan is scan
    assert found.weights.min() > least_weight and np.mean(found.weights == 1) > 0.8


@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_scan_passes_unchanged(kind):
    scan = SOUND[kind]().scan()
    assert_unchanged(scan, least_weight=0.7 if kind == "without noise" else 0.9)


@pytest.mark.parametrize(
    "name", ["mdt-b1k-b2k", "prisma-repeats/ortho", "prisma-repeats/2axis", "fibercup-b1500-acq2"]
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
