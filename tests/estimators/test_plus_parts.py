import numpy as np
import pytest
from scipy.optimize import linprog

from narm_cli.estimators.plus import lobes
from narm_cli.estimators.plus.presence import fibre_presence
from narm_cli.model.design import build_design
from narm_cli.solver.problem import Effort
from tests import fibres


@pytest.mark.parametrize("degree", [8, 10, 12, 14])
def test_each_degrees_own_dispersion_is_that_of_its_sharpest_lobe(degree):
    even = np.arange(0, degree + 1, 2)
    values = np.polynomial.legendre.legvander(np.linspace(0, 1, 400), degree)[:, even] * (
        2 * even + 1
    )
    best = linprog(-np.eye(len(even) - 1)[0], -values[:, 1:], values[:, 0], bounds=(None, None)).x
    assert np.log(best[0] / best[1]) / 14 == pytest.approx(lobes._OWN[degree], abs=5e-4)


def test_the_fod_does_not_jump_where_a_lower_degree_takes_over():
    gradients = fibres.table((2000,), 40)
    design = build_design(gradients, fibres.true_responses(gradients), 8, per_b0=True)
    axes = fibres.random_axes(np.random.default_rng(0), 20, 2)
    signals = fibres.fibre_signal(gradients, axes).mean(axis=1) / fibres.S0 @ design.basis
    signals[:, 0] = 0
    fods = np.array(
        [
            lobes.LobeProblem(design.matrix(14), 14, spread, 8).solve(
                signals, np.full(20, 1e-5), Effort(3e-4, 5000)
            )[0]
            for spread in np.arange(0.009, 0.024, 0.0005)
        ]
    )
    assert fods[0, :, 45:].any() and not fods[-1, :, 45:].any()
    steps = np.linalg.norm(np.diff(fods, axis=0), axis=(1, 2)) / np.linalg.norm(fods[0])
    assert steps.max() < 0.04


def test_presence_follows_how_common_noise_alone_is_in_the_scan():
    rng = np.random.default_rng(1)
    noise, strong, faint = (rng.normal(0, size, (2000, 5)) for size in (1, 20, 2.5))
    presence = fibre_presence(np.vstack([noise, strong]), 1, 0)
    assert np.mean(presence[:2000] == 0) > 0.99 and np.mean(presence[2000:] == 1) > 0.99
    assert np.mean(fibre_presence(faint, 1, 0) > 0) > 0.99
