import numpy as np
import pytest

from narm_cli.model.design import build_design
from narm_cli.model.gradients import GradientTable
from narm_cli.sphere import harmonics
from tests import fibres


@pytest.mark.parametrize("jitter", [0, 0.03])
def test_a_spike_predicts_its_fibres_signal_at_each_volumes_own_b(jitter):
    rng = np.random.default_rng(0)
    even = fibres.table((1000, 2000))
    gradients = GradientTable(
        even.directions, even.b_values * rng.uniform(1 - jitter, 1 + jitter, len(even))
    )
    design = build_design(gradients, fibres.true_responses(gradients), 12, per_b0=True)
    axes = fibres.random_axes(rng, 5)
    predicted = harmonics.basis(axes, 12) @ design.fibres.T
    expected = fibres.fibre_signal(gradients, axes) / fibres.S0 * ~gradients.is_b0
    np.testing.assert_allclose(predicted, expected @ design.basis, atol=1e-3)


def test_the_basis_is_orthonormal_and_does_not_grow_with_the_volumes():
    gradients = fibres.table((1000, 2000, 3000), 90, 18)
    basis = build_design(gradients, fibres.true_responses(gradients), 8, per_b0=True).basis
    np.testing.assert_allclose(basis.T @ basis, np.eye(4 + 44), atol=1e-10)


@pytest.mark.parametrize(("directions", "lmax"), [(12, 4), (20, 6), (27, 6), (30, 8), (200, 8)])
def test_the_degree_follows_the_distinct_directions(directions, lmax):
    once = fibres.table((1000,), directions)
    twice = GradientTable(np.vstack([once.directions, -once.directions]), np.tile(once.b_values, 2))
    assert twice.distinct_directions == directions
    assert twice.supported_degree == lmax


def test_shells_split_at_gaps_and_b0_stands_alone():
    b_values = np.array([0, 1010, 990, 100, 2000, 1995, 1060.0])
    gradients = GradientTable(np.eye(3)[np.arange(7) % 3], b_values)
    assert gradients.shell_of.tolist() == [0, 2, 2, 1, 3, 3, 2]
    np.testing.assert_allclose(gradients.shells, [0, 100, 1020, 1997.5])


def test_weighted_coordinates_follow_the_model_and_ignore_a_volume_of_no_weight():
    rng, gradients = np.random.default_rng(1), fibres.table((1000, 2000))
    weights = rng.uniform(0.5, 2, len(gradients))
    weights[-1] = 1e-4
    responses = fibres.true_responses(gradients)
    design = build_design(gradients, responses, 12, per_b0=True, weights=weights)
    axes = fibres.random_axes(rng, 5)
    signal = fibres.fibre_signal(gradients, axes) / fibres.S0 * ~gradients.is_b0
    signal[:, -1] += 1
    predicted = harmonics.basis(axes, 12) @ design.fibres.T
    np.testing.assert_allclose(predicted, signal @ design.analysis, atol=2e-3)
    np.testing.assert_allclose(design.basis.T @ design.basis, np.eye(len(design.fibres)), atol=1e-8)
