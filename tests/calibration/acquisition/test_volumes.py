"""Whole volumes that are wrong, copied, or listed at the wrong b-value."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.data import damage, heads
from narm_cli.calibration.acquisition.correct import correct
from narm_cli.calibration.acquisition.findings import report_findings
from narm_cli.calibration.acquisition.outliers import with_noise
from narm_cli.errors import InputError
from narm_cli.estimators.fitting import fit
from narm_cli.io.arrays import scan_from_arrays
from narm_cli.io.scans import load_scan
from tests.synthetic import synthetic

CLEAN = heads.head(heads.shells((1000, 32)))


def judged(scan):
    """The repairs, and a weight for every volume of the scan."""
    found, every = correct(scan), np.zeros(len(scan.gradients))
    every[found.scan.gradients.volume_numbers] = found.weights
    return report_findings(found, scan.gradients)[1], every


def in_order(head, order):
    arrays = {"b_values": head.b_values[order], "vectors": head.vectors[order]}
    return replace(head, data=head.data[..., order], **arrays)


@pytest.mark.parametrize("volumes", [[7], [7, 20, 29]])
@pytest.mark.parametrize("kind", damage.KINDS)
def test_bad_volumes_of_any_kind_are_mended_or_lose_their_weight_and_no_other_does(kind, volumes):
    found = correct(damage.damaged(CLEAN, kind, volumes).noisy().scan())
    numbers = found.scan.gradients.volume_numbers
    errors = found.scan.signal - CLEAN.scan().signal[:, numbers]
    assert (np.sqrt(np.mean(errors**2, axis=0)) * found.weights).max() < 1.25 * 50
    assert (found.weights[~np.isin(numbers, volumes)] == 1).all()
    assert len(np.setdiff1d(numbers, volumes)) == 36 - len(volumes)


def test_two_wrecked_volumes_give_the_fit_of_the_scan_without_them():
    head = damage.damaged(CLEAN, "A b=0 volume in its place", [7, 20]).noisy()
    result, without = fit(head.scan()), in_order(head, np.delete(np.arange(36), [7, 20]))
    np.testing.assert_array_equal(result.fod.coefficients, fit(without.scan()).fod.coefficients)
    assert "Leaving out volumes 7,20 " in result.warnings[0]


def test_a_volume_of_another_b_value_is_no_gain():
    repairs = judged(damage.damaged(CLEAN, "At 70% of its b-value", [7]).noisy().scan())[0]
    assert repairs.left_out == (7,) and not repairs.gains


def test_a_dark_b0_volume_is_scaled_back():
    gains = judged(damage.damaged(CLEAN, "15% too dark", [9]).noisy().scan())[0].gains
    np.testing.assert_allclose(np.array(gains)[:, 1], 1 - 0.15 * (np.arange(36) == 9), atol=0.01)


def test_a_volume_that_the_table_cannot_spare_is_kept_with_little_weight():
    head = heads.head(heads.shells((1000, 12), b0=1))
    repairs, weights = judged(damage.damaged(head, "A b=0 volume in its place", [5]).noisy().scan())
    assert repairs.outliers == (5,) and 0 < weights[5] < 0.5


def test_one_straight_bundle_is_not_taken_for_bad_volumes():
    bundle = synthetic(shape=(7, 6, 5))
    arrays = bundle.data, bundle.affine, bundle.b_values, bundle.vectors
    assert (judged(scan_from_arrays(*arrays, frame="scanner"))[1] == 1).all()


def test_a_dim_volume_is_found_in_a_real_scan(real_scan):
    folder = real_scan("prisma-repeats/ortho")
    scan = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    scan.signal[:, 7] *= 0.85
    gains = np.array(judged(scan)[0].gains)[:, 1]
    np.testing.assert_allclose(gains, 1 - 0.15 * (np.arange(21) == 7), atol=0.01)


@pytest.mark.parametrize(
    ("order", "words"),
    [
        (np.r_[0, :36], "volume 1 (counting from 0), an exact copy of volume 0."),
        (np.r_[:36, :36], "volumes 36-71 (counting from 0), exact copies of volumes 0-35."),
    ],
)
def test_copies_are_left_out_and_do_not_pass_for_a_scan_without_noise(order, words):
    head = CLEAN.noisy()
    twice = in_order(head, order)
    scan = twice.scan()
    np.testing.assert_array_equal(correct(scan).scan.signal, head.scan().signal)
    assert list(judged(scan)[0].sentences()) == [(f"Leaving out {words}", True)]
    unmasked = scan_from_arrays(twice.data, heads.AFFINE, twice.b_values, twice.vectors)
    assert unmasked.voxels.mask[head.labels == 0].mean() < 0.01


@pytest.mark.parametrize("layout", ["shuffled", "in turn", "in turn, with one b=0"])
def test_two_shells_listed_as_one_are_refused(layout):
    runs = heads.shells((1000, 30), b0=2), heads.shells((2500, 30), b0=2)
    head = heads.head(tuple(map(np.concatenate, zip(*runs, strict=True)))).noisy()
    order = {
        "shuffled": np.random.default_rng(0).permutation(64),
        "in turn": np.arange(64),
        "in turn, with one b=0": np.r_[0, np.flatnonzero(head.b_values)],
    }[layout]
    wrong = replace(head, b_values=np.where(head.b_values > 0, 2500.0, 0))
    with pytest.raises(InputError, match=r"two groups.*Correct the b-values"):
        correct(in_order(wrong, order).scan())


def test_a_few_predicted_measurements_are_a_note_and_many_a_warning(caplog, notes):
    head = CLEAN.noisy()
    head.data[15, 8:11, 10, 5] = np.nan
    judged(head.scan())
    assert "3 measurements in 3 voxels" in notes[0]
    assert not any(record.levelname == "WARNING" for record in caplog.records)
    head.data[:, :, 10, 30:] = np.nan
    judged(head.scan())
    assert [r.levelname for r in caplog.records if "NaNs" in r.message][-1] == "WARNING"


def test_a_noisy_outlier_pays_for_its_noise_once():
    table, outliers, noise = CLEAN.scan().gradients, np.ones(36), np.ones(36)
    outliers[[1, 2, 3]], noise[[1, 2, 4]] = (0.5, 0.25, 0.25), 0.5
    np.testing.assert_allclose(with_noise(outliers, noise, table)[:5], [1, 0.5, 0.25, 0.25, 0.5])
