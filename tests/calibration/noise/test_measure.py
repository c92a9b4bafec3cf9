import numpy as np
import pytest
from scipy.stats import rice

from narm_cli.calibration.noise.floor import is_magnitude
from narm_cli.calibration.noise.measure import clear_of_noise, estimate_noise
from narm_cli.model import rician
from tests import fibres


def bundle(shape, gradients):
    return fibres.fibre_signal(gradients, fibres.bending_axes(shape))


def test_rician_moments_are_scipys():
    signals = np.array([0, 0.5, 1, 2, 5, 20])
    means = rice.mean(signals)
    np.testing.assert_allclose(signals + rician.bias(signals), means, atol=1e-3)
    np.testing.assert_allclose(rician.signal_of(means), signals, atol=1e-2)
    np.testing.assert_allclose(rician.variance_at(means), rice.var(signals), atol=1e-3)


@pytest.mark.parametrize("sigma", [1, 5, 12])
@pytest.mark.parametrize(("b_value", "directions"), [(1000, 20), (3000, 60)])
@pytest.mark.parametrize("shape", [(10, 10, 10), (24, 24, 1), (3, 3, 3)])
def test_sigma_is_found_with_one_b0_volume(sigma, b_value, directions, shape):
    gradients = fibres.table((b_value,), directions, b0_volumes=1)
    found = estimate_noise(fibres.scan_of(bundle(shape, gradients), gradients, sigma))
    assert np.median(found) == pytest.approx(sigma, rel=0.15)


def test_the_map_follows_noise_that_varies():
    gradients = fibres.table((1000,), 30)
    truth = np.broadcast_to(np.linspace(2, 6, 30)[:, None, None, None], (30, 10, 5, 1))
    scan = fibres.scan_of(bundle((30, 10, 5), gradients), gradients, truth)
    assert np.median(np.abs(estimate_noise(scan) / truth.ravel() - 1)) < 0.06


@pytest.mark.parametrize("count", [1, 4, 30])
def test_a_few_scattered_voxels_still_give_a_level(count):
    gradients = fibres.table((1000,), 60)
    scan = fibres.scan_of(bundle((20, 20, 20), gradients), gradients, 4)
    keep = np.isin(np.arange(8000), np.random.default_rng(0).choice(8000, count, replace=False))
    assert np.median(estimate_noise(scan.select_voxels(keep))) == pytest.approx(4, rel=0.3)


def test_a_noiseless_scan_gets_a_small_positive_level():
    gradients = fibres.table()
    for signal in (bundle((6, 6, 6), gradients), np.ones((6, 6, 6, len(gradients))) * fibres.S0):
        found = estimate_noise(fibres.scan_of(signal, gradients))
        assert 0 < found.min() <= found.max() < 0.1


@pytest.mark.parametrize("b0_volumes", [1, 6])
def test_background_is_told_from_tissue_and_tissue_alone_is_kept(b0_volumes):
    gradients = fibres.table((1000,), 30, b0_volumes)
    signal = bundle((20, 10, 10), gradients)
    assert clear_of_noise(fibres.scan_of(signal, gradients, 10)).all()
    signal[:13] = 0
    clear = clear_of_noise(fibres.scan_of(signal, gradients, 10)).reshape(20, 10, 10)
    assert clear[13:].all()
    assert clear[:13].mean() < 0.005


def test_real_valued_data_have_no_floor():
    gradients = fibres.table()
    scan = fibres.scan_of(bundle((6, 6, 6), gradients), gradients)
    assert is_magnitude(scan)
    scan.signal[:] += np.random.default_rng(0).normal(0, 8, scan.signal.shape)
    assert not is_magnitude(scan)
    assert np.median(estimate_noise(scan)) == pytest.approx(8, rel=0.05)


def test_a_damped_background_does_not_lower_the_noise_of_the_tissue_beside_it():
    gradients = fibres.table((1000,), 30)
    tissue = (np.indices((20, 20, 10, 1))[0] % 5) < 3
    scan = fibres.scan_of(bundle((20, 20, 10), gradients) * tissue, gradients, 1 + 3 * tissue)
    assert np.median(estimate_noise(scan)[tissue.ravel()]) == pytest.approx(4, rel=0.05)
