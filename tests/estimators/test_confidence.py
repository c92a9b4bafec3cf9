from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from benchmarks.data import heads
from benchmarks.data.preprocessing import PIPELINES
from narm_cli import FitOptions, InputError, find_peaks, fit, load_scan
from narm_cli.estimators.confidence import fitted_spreads, versines
from narm_cli.estimators.plus.linearisation import linearise
from narm_cli.sphere import harmonics
from tests import fibres
from tests.fibres import degrees_between

TABLE = fibres.table((2000,), 40)
RESPONSES = fibres.true_responses(TABLE)
SHAPE = (9, 9, 6)


def fitted(signal, noise, **options):
    scan = fibres.scan_of(signal, TABLE, noise)
    return fit(scan, RESPONSES, FitOptions(**options), confidence=True)


def test_the_linearised_error_is_that_of_a_search_in_noisy_signals():
    rng, orders = np.random.default_rng(0), harmonics.orders(4)
    design = np.diag(np.where(orders == 2, 20.0, 8.0))[1:]
    axis = np.array([0.6, 0, 0.8])
    clean = harmonics.basis(axis[None], 4) @ design.T
    tried = axis + rng.uniform(-0.2, 0.2, (8000, 3))
    signals = harmonics.basis(tried, 4) @ design.T
    noisy = clean + rng.normal(size=(500, len(design)))
    errors = np.radians(degrees_between(tried[np.argmax(noisy @ signals.T, axis=1)], axis))
    lobes = linearise(3 * axis[None, None], np.zeros(1), clean, np.ones_like(clean), design)
    assert lobes.tilts[0, 0] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.08)
    assert lobes.fractions[0, 0] == pytest.approx(1) and lobes.shapeless[0] < 1e-6


def test_cones_hold_the_truth_and_widen_with_the_noise():
    axes, widths = fibres.bending_axes(SHAPE, 12), []
    for sigma in (5, 18):
        sure = fitted(fibres.fibre_signal(TABLE, axes), sigma).confidence
        errors = degrees_between(sure.peaks.vectors[:, 0], sure.peaks.voxels.take(axes))
        assert np.mean(errors < sure.cone95[:, 0]) > 0.9
        # Such fibres have none of the fans that the heavy tails allow for.
        assert np.median(sure.cone95[:, 0]) < 2 * np.quantile(errors, 0.95)
        widths.append(np.median(sure.cone95[:, 0]))
    assert widths[1] > 1.5 * widths[0]


def test_a_noise_level_that_is_given_too_low_is_made_up_for():
    signal = fibres.fibre_signal(TABLE, fibres.bending_axes(SHAPE))
    right, low = (fitted(signal, 8, sigma=s, steps=0, repair=False).confidence for s in (8, 1))
    assert np.median(low.cone95[:, 0]) > 0.6 * np.median(right.cone95[:, 0])


def test_denoising_does_not_narrow_the_cones(mrtrix):
    head = heads.head(heads.shells((1000, 32))).textured()
    cones = []
    for pipeline in ("realigned", "denoised, realigned"):
        data = PIPELINES[pipeline](head.data, 50, np.random.default_rng(0))
        sure = fit(replace(head, data=data).scan(), confidence=True).confidence
        cones.append(np.nanmedian(sure.cone95[:, 0]))
    assert cones[1] > cones[0]


def test_a_faint_fibre_is_less_sure_and_a_false_one_least():
    main = fibres.random_axes(np.random.default_rng(1), *SHAPE)
    other = np.cross(main, [0, 0, 1])
    other /= np.linalg.norm(other, axis=-1, keepdims=True)
    signal = 0.65 * fibres.fibre_signal(TABLE, main) + 0.35 * fibres.fibre_signal(TABLE, other)
    sure = fitted(signal, 9).confidence
    truths = [sure.peaks.voxels.take(axes)[:, None] for axes in (main, other)]
    errors = np.minimum(*(degrees_between(sure.peaks.vectors, axes) for axes in truths))
    assert np.nanmedian(sure.cone95[:, 1]) > 1.3 * np.nanmedian(sure.cone95[:, 0])
    assert np.sum(errors > 20) > 20
    assert sure.probability[errors > 20].mean() < sure.probability[errors < 20].mean() - 0.2


@pytest.mark.parametrize("normalise", ["b0", "none"])
def test_fractions_are_those_of_balls_and_sticks(normalise):
    def stick(axes):
        return fibres.fibre_signal(TABLE, axes, (1.2e-3, 0))

    axes = fibres.bending_axes((12, 12, 6))
    signal = 0.6 * stick(axes) + 0.4 * fibres.S0 * np.exp(-1.2e-3 * TABLE.b_values)
    signal[8:] += 0.2 * (stick(np.array([0, 0, 1.0])) - stick(axes[8:]))
    signal[8:] *= 1.3
    scan = fibres.scan_of(signal, TABLE, 1)
    sure = fit(scan, None, FitOptions(normalise=normalise), confidence=True).confidence
    fractions = scan.voxels.scatter(sure.fractions)
    assert np.median(fractions[:7, ..., 0]) == pytest.approx(0.6, abs=0.05)
    assert np.median(fractions[9:, :5, :, :2], axis=(0, 1, 2)) == pytest.approx(
        [0.4, 0.2], abs=0.05
    )


def test_confidence_changes_no_fod_and_has_its_peaks_in_every_row():
    scan = fibres.scan_of(fibres.fibre_signal(TABLE, fibres.bending_axes((5, 5, 4))), TABLE, 3)
    scan.signal[7] = 0
    plain, result = fit(scan, RESPONSES), fit(scan, RESPONSES, confidence=True)
    assert plain.confidence is None
    np.testing.assert_array_equal(plain.fod.coefficients, result.fod.coefficients)
    peaks, sure = find_peaks(plain.fod), result.confidence
    np.testing.assert_allclose(sure.peaks.vectors, peaks.vectors, atol=1e-5)
    assert peaks.counts[7] == 0
    for table in (sure.cone95, sure.probability, sure.fractions):
        np.testing.assert_array_equal(np.isnan(table), np.isnan(peaks.vectors[..., 0]))

    water = replace(scan, signal=np.tile(np.float32(100 * np.exp(-TABLE.b_values / 1e3)), (100, 1)))
    nothing = fit(water, RESPONSES, FitOptions(sigma=1), confidence=True).confidence
    assert np.isnan(nothing.cone95).all()
    with pytest.raises(InputError, match="narm-h does not know"):
        fit(scan, RESPONSES, FitOptions(method="narm-h"), confidence=True)


def test_fitted_spreads_recover_the_law_of_the_errors():
    rng = np.random.default_rng(0)
    features = np.column_stack([np.log(rng.uniform(0.02, 0.2, 5000)), rng.normal(size=5000)])
    true = 1.5 * np.exp(features @ [1, 0.3])
    angles = np.arccos(1 - versines(true, rng.random(5000)))
    np.testing.assert_allclose(fitted_spreads(features, angles, features), true, rtol=0.1)


def test_directions_and_fractions_agree_with_fsls_on_a_real_scan(real_scan):
    folder = real_scan("tractor-bedpostx")
    scan = load_scan(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    sure = fit(scan, confidence=True).confidence
    dyads, fraction = (
        scan.voxels.take(nib.load(folder / "bedpostX" / f"{name}.nii.gz").get_fdata())
        for name in ("dyads1", "mean_f1samples")
    )
    clear = fraction > 0.3
    # This grid is left-handed, so FSL's frame is that of its voxels.
    sides = scan.voxels.affine[:3, :3]
    assert np.linalg.det(sides) < 0
    axes = dyads @ (sides / np.linalg.norm(sides, axis=0)).T
    angles = degrees_between(sure.peaks.vectors[clear, 0], axes[clear])
    assert np.nanmedian(angles) < 7.5
    # FSL fitted one stick, which cannot follow a crossing, and takes the fraction of all fibres.
    assert np.median(angles[sure.peaks.counts[clear] == 1]) < 4
    total = np.nansum(sure.fractions[clear], axis=1)
    assert np.median(total) == pytest.approx(np.median(fraction[clear]), abs=0.03)
