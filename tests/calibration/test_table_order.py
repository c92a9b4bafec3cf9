from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.data import heads
from narm_cli import check_gradients, fit, load_scan

HEAD = heads.head(heads.shells((1000, 32))).noisy()


def reordered(scan, change):
    weighted, signal = np.flatnonzero(~scan.gradients.is_b0), scan.signal.copy()
    signal[:, weighted] = signal[:, change(weighted)]
    return replace(scan, signal=signal)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: np.roll(rows, 1), "moved to the next weighted volume"),
        (lambda rows: np.roll(rows, -1), "moved to the weighted volume before"),
        (lambda rows: rows[::-1], "in reverse order"),
        (lambda rows: np.r_[rows[:16], np.roll(rows[16:], 1)], "between them."),
        *((np.random.default_rng(seed).permutation, "between them.") for seed in range(4)),
    ],
)
def test_a_table_in_another_order_is_named_and_no_flip_is_advised(change, words, caplog):
    check = check_gradients(reordered(HEAD.scan(), change))
    assert (check.verdict, check.best) == ("suspect", "x,y,z")
    assert "order of its volumes" in caplog.text and words in check.message


def test_twelve_real_directions_one_place_out_of_step(real_scan):
    folder = real_scan("tractor-bedpostx")
    scan = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    for change in (lambda rows: np.roll(rows, 1), np.random.default_rng(0).permutation):
        assert "order of its volumes" in check_gradients(reordered(scan, change)).message


@pytest.mark.parametrize("tissues", [heads.ADULT, heads.Tissues(radii=(0.2, 0, 0.82, 0.9))])
def test_noise_that_neighbours_share_is_no_disorder(tissues):
    head = heads.head(heads.shells((1000, 32)), tissues).noisy(150)
    blurred = replace(head, data=ndimage.gaussian_filter(head.data, (1, 1, 1, 0)))
    assert check_gradients(blurred.scan()).verdict != "suspect"


def test_fat_does_not_raise_the_warning_of_missing_peaks(caplog):
    head = heads.head(heads.shells((1000, 32)), heads.Tissues(radii=(0, 0.45, 0.55, 1.2)))
    head.data[head.labels == heads.FLUID] = 700 * np.exp(-head.b_values * 2e-5)
    fit(head.noisy().scan())
    assert "no FOD peak" not in caplog.text
