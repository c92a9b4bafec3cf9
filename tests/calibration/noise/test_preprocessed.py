import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.data import heads, preprocessing
from narm_cli.calibration.noise.measure import describe_noise, measure_noise
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.io.scans import load_scan, save_scan
from narm_cli.sphere import harmonics
from tests.support import narm

HEAD = heads.head(heads.shells((1000, 32)), shape=(32, 32, 16))


def scan_of(data):
    return replace(HEAD, data=data.astype(np.float32)).scan()


def with_shared_noise(smooth):
    """σ = 50 after `smooth` has acted on the complex noise."""
    real, imaginary = (
        smooth(np.random.default_rng(s).normal(size=HEAD.data.shape)) for s in (0, 1)
    )
    return scan_of(np.hypot(HEAD.data + 50 * real / real.std(), 50 * imaginary / real.std()))


def zero_filled(noise):
    low = np.abs(np.fft.fftfreq(32)) < 0.25
    spectrum = np.fft.fft2(noise, axes=(0, 1)) * (low[:, None] & low)[..., None, None]
    return np.fft.ifft2(spectrum, axes=(0, 1)).real


def false_fibres(scan):
    heights = np.linalg.norm(find_peaks(fit(scan).fod).vectors[:, 0], axis=1)
    return np.mean(heights[scan.voxels.take(HEAD.labels) == heads.GREY] > 0.1)


@pytest.mark.parametrize("sigma", [5, 50])
def test_a_raw_scan_shows_no_preprocessing_however_clean(sigma):
    noise = measure_noise(HEAD.noisy(sigma).scan())
    assert np.median(noise.sigma) == pytest.approx(sigma, rel=0.05)
    assert noise.record() == {"correlation": [0, 0, 0], "denoised": 0, "over_plateau": 1}


def test_zero_filling_keeps_sigma_and_grows_no_fibres():
    scan = with_shared_noise(zero_filled)
    noise = measure_noise(scan)
    assert np.median(noise.sigma) == pytest.approx(50, rel=0.08)
    np.testing.assert_allclose(noise.record()["correlation"], [0.67, 0.67, 0], atol=0.04)
    assert false_fibres(scan) < 0.05


@pytest.mark.parametrize("width", [0.3, 0.45, 0.6, 0.8, 1.0])
def test_sigma_does_not_jump_as_interpolation_grows(width):
    scan = with_shared_noise(lambda noise: ndimage.gaussian_filter(noise, (width,) * 3 + (0,)))
    assert np.median(measure_noise(scan).sigma) == pytest.approx(50, rel=0.05 + width / 8)


def test_a_denoised_scan_is_recognised_and_everyone_is_told(mrtrix, here):
    scan = scan_of(preprocessing.denoised(HEAD.data, 50, np.random.default_rng(0)))
    assert 15 < np.median(measure_noise(scan).sigma) < 60
    assert false_fibres(scan) < 0.1
    save_scan(here / "dwi.nii", scan)
    said = [narm("fit", "dwi.nii", "-o", "fod.nii", "--report", "r.html").stderr]
    said += [narm("check", "dwi.nii").stdout, (here / "r.html").read_text("utf-8")]
    assert all("looks denoised" in text for text in said)
    assert json.loads((here / "fod.json").read_text())["parameters"]["noise"]["denoised"] > 0.5


def test_a_given_sigma_is_kept_and_the_correlation_still_found():
    scan = with_shared_noise(zero_filled)
    noise = measure_noise(scan, np.full(len(scan.signal), 70, np.float32))
    assert (noise.sigma == 70).all()
    assert noise.record()["correlation"][0] > 0.6


def test_the_noise_that_a_regression_on_the_other_volumes_keeps_is_found():
    head = heads.head(heads.shells((1000, 20), b0=1))
    data = preprocessing.regressed(head.noisy(50).data, head.b_values > 0)
    scan = replace(head, data=data).scan()
    noise = measure_noise(scan)
    grey = scan.signal[scan.voxels.take(head.labels) == heads.GREY, 1:]
    degree2 = np.linalg.qr(harmonics.basis(head.vectors[1:], 2))[0][:, 1:]
    assert noise.denoising.evidence == 1
    assert np.median(noise.sigma) == pytest.approx(np.sqrt((grey @ degree2).var(0).mean()), rel=0.2)


def test_a_raw_scan_with_motion_is_not_taken_for_denoised_whatever_its_mask(real_scan):
    dwi, maps = real_scan("sag20-ap") / "dwi.nii.gz", []
    for auto_mask in (False, True):
        scan = load_scan(dwi, auto_mask=auto_mask)
        scan = scan.select_voxels(scan.usable())
        noise = measure_noise(scan)
        assert noise.denoising.evidence == 0
        maps.append(scan.voxels.scatter(noise.sigma))
    whole, brain = (np.median(one[np.all(maps, axis=0)]) for one in maps)
    assert whole == pytest.approx(brain, rel=0.1)


@pytest.mark.parametrize(
    ("evidence", "excess", "words"),
    [(0.03, 1.02, ""), (0.3, 1.4, "weak signs of denoising"), (0.9, 3, "looks denoised")],
)
def test_the_words_for_denoising_follow_the_evidence(evidence, excess, words):
    said = describe_noise({"correlation": [0, 0, 0], "denoised": evidence, "over_plateau": excess})
    assert words in said and bool(said) == bool(words)


def test_a_denoiser_is_recognised_in_a_real_scan_of_many_volumes(mrtrix, real_scan, here):
    folder = real_scan("stroke-4mm")
    mrtrix("dwidenoise", folder / "dwi.nii.gz", "denoised.nii", "-mask", folder / "mask.nii.gz")
    files = {
        "bval": folder / "dwi.bval",
        "bvec": folder / "dwi.bvec",
        "mask": folder / "mask.nii.gz",
    }
    scans = (load_scan(dwi, **files) for dwi in (folder / "dwi.nii.gz", "denoised.nii"))
    raw, denoised = (measure_noise(scan.select_voxels(scan.usable())) for scan in scans)
    assert raw.denoising.evidence == 0 and denoised.denoising.evidence > 0.7


@pytest.mark.parametrize(("factor", "warns"), [(0.25, True), (0.7, False), (1.4, False), (3, True)])
def test_a_given_sigma_far_from_the_scans_is_questioned(factor, warns, caplog):
    scan = HEAD.noisy(40).scan()
    measure_noise(scan, np.full(len(scan.signal), factor * 40, np.float32))
    assert ("the scan's own noise suggests" in caplog.text) == warns


def test_a_signal_rebuilt_from_harmonics_gets_a_warning_and_its_remedy_gets_none():
    head = heads.head(heads.shells((1000, 50), b0=1)).noisy(60)
    basis, data = harmonics.basis(head.vectors[1:], 6), head.data.copy()
    data[..., 1:] = data[..., 1:] @ (basis @ np.linalg.pinv(basis))
    scan = replace(head, data=data).scan()
    (warning,) = fit(scan).warnings
    assert warning.index("--sigma") < warning.index("motion")
    mended = fit(scan, options=FitOptions(sigma=60))
    assert not mended.warnings
    assert head.errors(mended.fod)[1] < 1.3 * head.errors(fit(head.scan()).fod)[1]
