from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from benchmarks.data import heads, preprocessing
from narm_cli import FitOptions, find_peaks, fit
from narm_cli.calibration.noise.measure import measure_noise

HEAD = heads.head(heads.shells((3000, 40)))


def scan_of(data, head=HEAD):
    return replace(head, data=data.astype(np.float32)).scan()


def resampled(data, order=1):
    return preprocessing.shifted(data, np.tile([0.4, 0.3, 0.5], (data.shape[3], 1)), order)


@pytest.mark.parametrize("order", [1, 3])
def test_interpolation_lowers_the_noise_but_not_the_floor(order):
    noise = measure_noise(scan_of(resampled(HEAD.noisy(66).data, order)))
    assert np.median(noise.sigma) < 50
    assert np.median(noise.floors) == pytest.approx(66, rel=0.1)


@pytest.mark.parametrize("b_value", [1000, 3000])
@pytest.mark.parametrize("tissues", [range(1, 5), [heads.ONE_FIBRE, heads.CROSSING]])
def test_zero_filling_correlates_the_noise_and_leaves_the_floor_at_sigma(b_value, tissues):
    head = heads.head(heads.shells((b_value, 40)))
    spectra = fft.dctn(np.random.default_rng(0).normal(size=(2, 15, 15, 20, 44)), axes=(1, 2))
    noise = fft.idctn(spectra, s=(30, 30), axes=(1, 2))
    real, imaginary = 50 * noise / noise.std()
    head = replace(head, labels=head.labels * np.isin(head.labels, tissues))
    found = measure_noise(scan_of(np.hypot(head.data + real, imaginary), head))
    assert np.median(found.floors) == pytest.approx(50, rel=0.15)


def test_density_does_not_follow_the_noise_after_resampling():
    options = FitOptions(normalise="none")
    clean = fit(scan_of(resampled(HEAD.noisy(1000 / 60).data)), options=options)
    noisy = fit(scan_of(resampled(HEAD.noisy(1000 / 15).data)), clean.responses, options)
    white = np.isin(clean.fod.voxels.take(HEAD.labels), [heads.ONE_FIBRE, heads.CROSSING])
    before, after = (result.fod.coefficients[white, 0].mean() for result in (clean, noisy))
    assert after == pytest.approx(before, rel=0.04)


def test_a_floor_that_was_removed_is_not_removed_again():
    data = HEAD.noisy(50).data
    raw, corrected = (fit(scan_of(d)) for d in (data, preprocessing.bias_corrected(data, 50)))
    single = raw.fod.voxels.take(HEAD.labels) == heads.ONE_FIBRE
    before, after = (
        np.median(np.linalg.norm(find_peaks(result.fod).vectors[single, 0], axis=1))
        for result in (raw, corrected)
    )
    assert after == pytest.approx(before, rel=0.05)
    assert raw.parameters["noise"]["floor"] == 1 and corrected.parameters["noise"]["floor"] < 0.5
