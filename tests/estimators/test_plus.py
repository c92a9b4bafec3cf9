from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest

from benchmarks.judges.peak_scores import count_scores, nearest_angles
from benchmarks.judges.tensors import fit_tensors
from narm_cli.errors import InputError
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.peaks import find_peaks
from narm_cli.estimators.result import Status
from narm_cli.evaluation.paper_phantom import paper_phantom
from narm_cli.evaluation.phantom import with_rician_noise
from narm_cli.evaluation.scoring import paired_angles
from narm_cli.io.scans import load_scan, save_scan
from narm_cli.model.response import Responses, tensor_response
from narm_cli.sphere import grids, harmonics
from tests import fibres


def scores(phantom, scan=None, **settings):
    result = fit(scan or phantom.scan, phantom.responses, FitOptions(**settings))
    assert not result.status.any()
    return count_scores(find_peaks(result.fod), phantom.truth)


def main_peak_errors(result, axes):
    return fibres.degrees_between(find_peaks(result.fod).vectors[:, 0], axes.reshape(-1, 3))


@cache
def three_tissues():
    """Slabs of white matter, grey matter, CSF, and half white matter with half CSF."""
    gradients = fibres.table((1000, 2500), 30)
    gm, csf = (
        tensor_response((d, d), s0, gradients.shells, 0) for d, s0 in [(8e-4, 130), (3e-3, 250)]
    )
    fractions = np.repeat([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0, 0.5]], 3, axis=0)
    pure = [
        fibres.fibre_signal(gradients, np.array([0, 0.6, 0.8])),
        130 * np.exp(-8e-4 * gradients.b_values),
        250 * np.exp(-3e-3 * gradients.b_values),
    ]
    signal = np.broadcast_to((fractions @ pure)[:, None, None], (12, 6, 6, len(gradients)))
    responses = Responses(fibres.true_responses(gradients).wm, gm, csf)
    return fibres.scan_of(signal, gradients, 4), responses, np.repeat(fractions, 36, axis=0)


def test_it_beats_the_published_method():
    phantom = paper_phantom(41, 1000, 20)
    ours, published = scores(phantom), scores(phantom, method="narm-ot")
    assert ours.one_fibre_error < 0.85 * published.one_fibre_error
    assert ours.two_fibre_error < 0.8 * published.two_fibre_error
    assert ours.confusion[0, 0] > 0.98


@pytest.mark.parametrize("snr", [100, np.inf])
@pytest.mark.parametrize("protocol", [(41, 1000), (81, 3000)])
def test_a_clean_scan_is_hardly_worse_than_its_voxelwise_fit(protocol, snr):
    phantom = paper_phantom(*protocol, snr, size=7)
    smoothed, alone = scores(phantom, repair=False), scores(phantom, steps=0, repair=False)
    assert smoothed.one_fibre_error <= alone.one_fibre_error + 0.08
    assert smoothed.two_fibre_error <= alone.two_fibre_error + 0.08
    assert smoothed.misclassified <= alone.misclassified + 0.05


def test_default_tolerance_moves_peaks_by_under_half_a_degree():
    phantom = paper_phantom(41, 1000, 20, size=6)
    usual, tight = (
        find_peaks(fit(phantom.scan, phantom.responses, FitOptions(tolerance=tolerance)).fod)
        for tolerance in (None, 5e-5)
    )
    assert 0 < np.nanmedian(paired_angles(usual, tight)) < 0.5


def test_faint_white_matter_is_kept_because_isotropy_is_decided_after_pooling():
    gradients, blunt = fibres.table((1000,), 30), (1.2e-3, 0.8e-3)
    axes = fibres.bending_axes((8, 8, 8), 2)
    scan = fibres.scan_of(fibres.fibre_signal(gradients, axes, blunt), gradients, 8)
    responses = Responses(tensor_response(blunt, fibres.S0, gradients.shells))
    published = fit(scan, responses, FitOptions(method="sn-lasso", repair=False))
    assert np.mean(find_peaks(published.fod).counts == 0) > 0.5
    errors = main_peak_errors(fit(scan, responses), axes)
    assert np.mean(np.isnan(errors)) < 0.02
    assert np.nanmedian(errors) < 5


def test_a_sheet_one_voxel_thick_survives_and_does_not_leak():
    gradients = fibres.table((2000,), 40)
    axes = np.broadcast_to([0.0, 1, 0], (9, 7, 7, 3)).copy()
    axes[4] = [0, 0, 1]
    scan = fibres.scan_of(fibres.fibre_signal(gradients, axes), gradients, 8)
    result = fit(scan, fibres.true_responses(gradients))
    assert (find_peaks(result.fod).counts == 1).all()
    assert main_peak_errors(result, axes).max() < 6


def test_the_rician_floor_does_not_inflate_the_fod():
    gradients = fibres.table((3000,))
    scan = fibres.scan_of(
        fibres.fibre_signal(gradients, fibres.bending_axes((8, 8, 8))), gradients, 10
    )
    ours, published = (
        np.median(
            fit(
                scan, fibres.true_responses(gradients), FitOptions(method=m, normalise="none")
            ).fod.coefficients[:, 0]
        )
        for m in ("narm-plus", "sn-lasso")
    )
    assert published > 1.2 * 0.282
    assert ours == pytest.approx(0.282, rel=0.03)


def test_each_volume_has_the_floor_of_its_own_noise():
    gradients, rng = fibres.table((1000, 3000), 40), np.random.default_rng(0)
    clean = fibres.fibre_signal(gradients, fibres.bending_axes((12, 12, 10)))
    scan, options = fibres.scan_of(clean, gradients, 0), FitOptions(normalise="none")
    for sigmas in ((9, 3), (3, 9)):
        sigma = np.where(gradients.b_values > 2000, *sigmas)
        real, imaginary = sigma * rng.normal(size=(2, *scan.signal.shape))
        noisy = replace(scan, signal=np.float32(np.hypot(scan.signal + real, imaginary)))
        result = fit(noisy, tissue_responses(gradients), options)
        assert np.median(result.fod.coefficients[:, 0]) == pytest.approx(0.282, rel=0.015)


def tissue_responses(gradients):
    gm, csf = (tensor_response((d, d), fibres.S0, gradients.shells, 0) for d in (8e-4, 3e-3))
    return Responses(fibres.true_responses(gradients).wm, gm, csf)


def test_normalising_changes_the_scale_alone():
    scan, responses, _ = three_tissues()
    raw, divided = (fit(scan, responses, FitOptions(normalise=n)) for n in ("none", "b0"))
    b0 = raw.fractions @ [1, 1.3, 2.5]
    np.testing.assert_allclose(
        raw.fod.coefficients, divided.fod.coefficients * b0[:, None], 0, 1e-5
    )
    assert raw.parameters["tissue_prior"] == divided.parameters["tissue_prior"]


def test_grey_matter_and_csf_make_no_fibres_and_fractions_are_right():
    scan, responses, fractions = three_tissues()
    result = fit(scan, responses, FitOptions(normalise="none"))
    counts = find_peaks(result.fod).counts
    assert np.mean(counts[fractions[:, 0] == 0] > 0) < 0.02
    assert (counts[fractions[:, 0] > 0] == 1).all()
    assert np.abs(result.fractions - fractions).mean() < 0.04
    values = result.fod.coefficients @ harmonics.basis(grids.fod_grid(), result.fod.lmax).T
    assert values.min() > -0.01 * values.max()


def test_no_fod_is_exactly_flat_since_mrtrix3_segments_those_slowly():
    scan, responses, fractions = three_tissues()
    fod = fit(scan, responses).fod
    values = fod.coefficients[fractions[:, 0] == 0] @ harmonics.basis(grids.fod_grid(), 14).T
    assert min(len(np.unique(row.astype(np.float32))) for row in values) > 250


def test_divided_by_b0_the_fractions_are_shares_of_the_b0_signal():
    scan, responses, fractions = three_tissues()
    shares = fractions * [100, 130, 250]
    shares /= shares.sum(axis=1, keepdims=True)
    assert np.abs(fit(scan, responses).fractions - shares).mean() < 0.04


def test_a_scan_of_white_matter_alone_still_fits_three_tissues():
    gradients, axes = fibres.table((1000, 2500), 30), fibres.bending_axes((8, 8, 4))
    result = fit(fibres.scan_of(fibres.fibre_signal(gradients, axes), gradients, 3))
    assert main_peak_errors(result, axes).max() < 3
    assert np.median(result.fractions[:, 0]) > 0.85


@pytest.mark.parametrize("method", ["narm-plus", "sn-lasso"])
def test_without_normalising_the_fod_follows_the_signal(method):
    gradients = fibres.table((2000,), 40)
    signal = fibres.fibre_signal(gradients, fibres.bending_axes((8, 4, 4)))
    signal[4:] /= 2
    scan = fibres.scan_of(signal, gradients, 1)
    for normalise, ratio in [("none", 0.5), ("b0", 1)]:
        options = FitOptions(method=method, normalise=normalise)
        result = fit(scan, fibres.true_responses(gradients), options)
        bright, dim = np.median(result.fod.coefficients[:, 0].reshape(2, -1), axis=1)
        assert (bright, dim / bright) == pytest.approx((0.282, ratio), rel=0.08)
        assert not result.status.any()


def test_a_denoised_scan_grows_few_false_fibres(mrtrix, here):
    phantom = paper_phantom(81, 3000, 10)
    save_scan(here / "dwi.nii", phantom.scan)
    mrtrix("dwidenoise", "dwi.nii", "denoised.nii")
    signal = phantom.scan.voxels.take(nib.load("denoised.nii").get_fdata(dtype=np.float32))
    denoised = scores(phantom, replace(phantom.scan, signal=signal))
    assert denoised.confusion[0, 0] > 0.92
    assert denoised.two_fibre_error < 1.4 * scores(phantom).two_fibre_error


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "csd"}, "--method"),
        ({"lmax": 7}, "--lmax"),
        ({"method": "narm-h", "lmax": 8, "fod_lmax": 6}, "--fod-lmax"),
        ({"sigma": 0.0}, "--sigma"),
        ({"sigma": np.ones(3)}, "shape"),
        ({"penalty": float("nan")}, "--lambda"),
        ({"steps": 50}, "--steps"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    phantom = paper_phantom(size=3)
    with pytest.raises(InputError, match=message):
        fit(phantom.scan, phantom.responses, FitOptions(**settings))


@pytest.mark.parametrize("method", ["narm-plus", "narm-h"])
@pytest.mark.parametrize(("lmax", "fod_lmax"), [(2, None), (4, 4), (None, 8), (10, None), (12, 14)])
def test_every_degree_finds_the_fibre(method, lmax, fod_lmax):
    gradients, axes = fibres.table((2000,)), fibres.bending_axes((4, 3, 3))
    scan = fibres.scan_of(fibres.fibre_signal(gradients, axes), gradients, 2)
    options = FitOptions(method=method, lmax=lmax, fod_lmax=fod_lmax)
    assert main_peak_errors(fit(scan, fibres.true_responses(gradients), options), axes).max() < 5


def test_one_shell_parts_three_tissues():
    scan, responses, fractions = three_tissues()
    result = fit(scan, responses, FitOptions(normalise="none", shells=(1000,)))
    assert np.abs(result.fractions - fractions).mean() < 0.05
    assert result.fractions[fractions[:, 0] == 0, 0].mean() < 0.03


@pytest.mark.parametrize("directions", [15, 20])
def test_few_directions_still_part_a_crossing(directions):
    gradients = fibres.table((2000,), directions)
    axes = np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]]) @ np.linalg.qr(np.eye(3) + 0.7)[0]
    signal = fibres.fibre_signal(gradients, axes).mean(axis=0)
    scan = fibres.scan_of(np.broadcast_to(signal, (8, 8, 8, len(signal))), gradients, 2)
    peaks = find_peaks(fit(scan, fibres.true_responses(gradients)).fod)
    assert np.mean(peaks.counts == 2) > 0.95
    assert np.median(nearest_angles(np.broadcast_to(axes, (512, 2, 3)), peaks.vectors)) < 3


def test_fibres_that_change_in_every_voxel_are_not_pooled():
    gradients, axes = (
        fibres.table((2000,), 40),
        fibres.random_axes(np.random.default_rng(0), 12, 12, 12),
    )
    scan = fibres.scan_of(fibres.fibre_signal(gradients, axes), gradients, 4)
    smoothed, alone = (
        fit(scan, fibres.true_responses(gradients), FitOptions(steps=steps)) for steps in (None, 0)
    )
    assert main_peak_errors(smoothed, axes).mean() < 1.05 * main_peak_errors(alone, axes).mean()


def test_in_one_scan_a_fan_stays_one_lobe_and_a_narrow_crossing_parts():
    gradients, rng = fibres.table((2000,), 60), np.random.default_rng(0)
    axes = fibres.bending_axes((15, 8, 8), 2)
    # A Gaussian spread of s radians about each axis damps order l by exp(−s²·l(l+1)/2).
    fans = axes[:10, ..., None, :] + rng.normal(0, 0.3, (200, 3))
    fans /= np.linalg.norm(fans, axis=-1, keepdims=True)
    pair = np.array([[0, 0, 1], [0, 0.5**0.5, 0.5**0.5]])
    signal = np.empty((15, 8, 8, len(gradients)))
    signal[:10] = fibres.fibre_signal(gradients, fans).mean(axis=-2)
    signal[10:] = fibres.fibre_signal(gradients, pair).mean(axis=0)
    result = fit(fibres.scan_of(signal, gradients, 2.5), fibres.true_responses(gradients))
    peaks, fan, crossing = find_peaks(result.fod), np.s_[: 9 * 64], np.s_[11 * 64 :]
    assert np.mean(peaks.counts[fan] == 1) > 0.97
    errors = nearest_angles(np.broadcast_to(pair, (256, 2, 3)), peaks.vectors[crossing])
    assert np.mean(errors.max(axis=1) < 10) > 0.97
    true = np.degrees(0.3 * 2**0.5)
    assert np.median(result.dispersion[fan]) == pytest.approx(true, abs=5)
    assert np.median(result.dispersion[crossing]) < true / 2


def test_a_real_scans_fibre_density_does_not_follow_its_noise(real_scan):
    folder = real_scan("mdt-b1k-b2k")
    scan = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    clean = fit(scan, options=FitOptions(normalise="none"))
    noisy = replace(scan, signal=with_rician_noise(scan.signal, 28, np.random.default_rng(0)))
    noisy = fit(noisy, clean.responses, FitOptions(normalise="none"))
    white = fit_tensors(scan).fa > 0.3
    assert np.median(noisy.noise[white]) > 2.5 * np.median(clean.noise[white])
    before, after = (result.fod.coefficients[white, 0].mean() for result in (clean, noisy))
    assert after == pytest.approx(before, rel=0.02)


def test_errors_that_are_not_noise_are_measured_and_said():
    gradients, rng = fibres.table((1000,), 40), np.random.default_rng(0)
    signal = fibres.fibre_signal(gradients, fibres.bending_axes((8, 8, 8)))
    options, responses = FitOptions(sigma=1, repair=False), fibres.true_responses(gradients)
    sound, shaken = (
        fit(fibres.scan_of(values, gradients, 1), responses, options)
        for values in (signal, signal + rng.normal(0, 4, len(gradients)))
    )
    assert sound.parameters["residual_over_noise"] < 1.5 < shaken.parameters["residual_over_noise"]
    told = [" ".join(result.notes + result.warnings) for result in (sound, shaken)]
    assert ["times the noise" in text for text in told] == [False, True]


@pytest.mark.parametrize("sigma", [1e-12, 2, 1e9])
def test_an_absurd_sigma_still_gives_a_finite_fit(sigma):
    phantom = paper_phantom(size=5)
    result = fit(phantom.scan, phantom.responses, FitOptions(sigma=sigma, repair=False))
    assert Status.FAILED not in result.status
    assert any("--sigma is" in said for said in result.warnings + result.notes)
