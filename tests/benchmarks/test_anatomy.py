"""The anatomy benchmark's judge and signal, on a phantom small enough to know by heart."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.data import preprocessing
from benchmarks.data.anatomy import TRUTH_AXES, Anatomy
from benchmarks.judges import anatomy_trials
from benchmarks.judges.estimate import Estimate
from narm_cli.model.fod import Fod
from narm_cli.model.voxels import Voxels

ACROSS = np.argmin(np.abs(TRUTH_AXES @ TRUTH_AXES[500]))
JUDGED = np.ones(3, bool)


@pytest.fixture(scope="module")
def truth():
    """One fibre, a crossing at a right angle, and grey matter."""
    fibres = sparse.csr_array(
        ([1, 0.5, 0.5], ([0, 1, 1], [500, 500, ACROSS])), (3, len(TRUTH_AXES))
    )
    return Anatomy(Voxels(np.ones((3, 1, 1), bool), np.eye(4)), fibres, np.zeros(3))


def test_the_truth_is_perfect(truth):
    figures = anatomy_trials.judge(
        truth, JUDGED, [Estimate(Fod(truth.blurred_fods(), truth.voxels))]
    )
    assert figures["angle"] < 0.01
    assert (figures["false_fibres"], figures["peaks"]) == (0, 1.5)


def test_a_missed_fibre_and_a_false_one_are_both_charged(truth):
    everywhere = Fod(truth.blurred_fods()[[0, 0, 0]], truth.voxels)
    figures = anatomy_trials.judge(truth, JUDGED, [Estimate(everywhere)])
    assert figures["angle"] == pytest.approx(90 / 2 / 2 / 2, abs=0.2)
    assert figures["false_fibres"] == 1
    assert figures["decorrelation"] > 0.1


def test_zero_filling_keeps_the_level_and_the_noise():
    clean = np.full((16, 16, 8, 4), 1000.0)
    filled = preprocessing.zero_filled(clean, 50, np.random.default_rng(0))
    assert filled.shape == (32, 32, 8, 4)
    assert (filled.mean(), filled.std()) == pytest.approx((1000, 50), rel=0.03)
