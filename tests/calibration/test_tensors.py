import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from narm_cli.calibration.tensors import refit_tensors
from narm_cli.model.gradients import GradientTable
from tests.synthetic import degrees_between, unit


def fibres(shells, directions, snr, seed=0):
    """200 voxels of one tensor each, in units of b=0, with their table and axes."""
    rng = np.random.default_rng(seed)
    b_values = np.concatenate([[0.0, 0.0], np.repeat(shells, directions)])
    vectors = unit(rng.normal(size=(len(b_values), 3))) * (b_values > 0)[:, None]
    axes = unit(rng.normal(size=(200, 3)))
    clean = np.exp(-b_values * (3e-4 + 1.4e-3 * (axes @ vectors.T) ** 2))
    noise = rng.normal(size=(2, *clean.shape)) / snr
    return np.hypot(clean + noise[0], noise[1]), GradientTable(vectors, b_values), axes


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_clean_signals_give_their_tensors_in_any_units(scale):
    signal, table, axes = fibres([1000], 12, np.inf)
    tensors = refit_tensors(scale * signal, table)
    np.testing.assert_allclose(tensors.eigenvalues, [[1.7e-3, 3e-4, 3e-4]] * 200, rtol=1e-6)
    assert degrees_between(tensors.axes, axes).max() < 1e-3


@pytest.mark.parametrize(
    ("shells", "directions", "snr"),
    [([1000], 12, 5), ([1000], 32, 20), ([700, 1500], 30, 10), ([5000], 60, 500)],
)
def test_noisy_signals_give_dipys_tensors(shells, directions, snr):
    signal, table, _ = fibres(shells, directions, snr)
    signal[::7, 5] = 0
    signal /= signal[:, :2].mean(axis=1, keepdims=True)
    model = TensorModel(gradient_table(table.b_values, bvecs=table.directions), min_signal=1e-3)
    expected, tensors = model.fit(signal), refit_tensors(signal, table)
    np.testing.assert_allclose(tensors.eigenvalues, expected.evals, rtol=1e-6, atol=2e-9)
    assert degrees_between(tensors.axes, expected.evecs[:, :, 0]).max() < 1e-3


def test_directions_in_one_plane_give_finite_tensors():
    signal, table, _ = fibres([1000], 20, 20)
    flat = table.directions * [1, 1, 0]
    flat[2:] = unit(flat[2:])
    tensors = refit_tensors(signal, GradientTable(flat, table.b_values))
    assert (tensors.eigenvalues > 0).all() and (tensors.eigenvalues < 1e-2).all()
