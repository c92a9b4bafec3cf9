import numpy as np
import pytest

from benchmarks.data import heads
from narm_cli.calibration.noise.description import describe_noise
from narm_cli.calibration.noise.measure import measure_noise
from narm_cli.estimators.fitting import fit

TWO_SHELLS = heads.head(heads.shells((1000, 20), (2000, 40), b0=6))
QUIETER = {
    "a shell": TWO_SHELLS.b_values == 1000,
    "the outer shell": TWO_SHELLS.b_values != 1000,
    "a run": np.arange(66) < 30,
    "every other volume": np.arange(66) % 2 == 1,
}


@pytest.mark.parametrize("which", QUIETER)
def test_weights_bring_every_weighted_volume_to_sigma(which):
    truth, weighted = np.where(QUIETER[which], 25, 50), TWO_SHELLS.b_values > 0
    noise = measure_noise(TWO_SHELLS.noisy(truth).scan())
    np.testing.assert_allclose((np.median(noise.sigma) / noise.weights / truth)[weighted], 1, 0.12)
    outermost = truth[TWO_SHELLS.b_values == 2000]
    assert np.median(noise.floors) == pytest.approx(
        np.quantile(outermost, 0.5, method="higher"), rel=0.06
    )
    assert "differ in noise" in describe_noise(noise.record())


@pytest.mark.parametrize("name", heads.SPECIMENS)
def test_equal_noise_gets_no_weights(name):
    tissues, table, sigma = heads.SPECIMENS[name]
    assert measure_noise(heads.head(table, tissues).noisy(sigma).scan()).weights is None


def test_a_volume_filled_in_from_others_gets_no_more_weight():
    head = TWO_SHELLS.noisy()
    head.data[..., 5] = TWO_SHELLS.data[..., 5]
    noise = measure_noise(head.scan())
    assert noise.weights is None and np.median(noise.sigma) == pytest.approx(50, rel=0.08)


def test_a_quieter_shell_makes_the_fit_no_worse():
    even, uneven = (TWO_SHELLS.noisy(s) for s in (50, np.where(QUIETER["a shell"], 25, 50)))
    before, after = (np.array(head.errors(fit(head.scan()).fod)) for head in (even, uneven))
    assert (after < before).all()
