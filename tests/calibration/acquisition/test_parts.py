"""The splines against SciPy's, and the shrinkage against series whose truth is known."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from narm_cli.calibration.acquisition.images import interpolate
from narm_cli.calibration.acquisition.series import Measured, shrink


@pytest.mark.parametrize("seed", range(3))
def test_the_spline_is_scipys_inside_and_unknown_outside(seed):
    rng = np.random.default_rng(seed)
    image, matrix = rng.random((30, 28, 26), np.float32), np.eye(4)
    matrix[:3] += rng.normal(0, [0.03, 0.03, 0.03, 1], (3, 4))
    places = np.argwhere(np.ones(image.shape))
    ours = interpolate(image, np.ones(image.shape, bool), matrix, places)
    at = places @ matrix[:3, :3].T + matrix[:3, 3]
    depth = np.minimum(at, np.subtract(image.shape, 1) - at).min(axis=1)
    np.testing.assert_allclose(
        ours[depth > 7], ndimage.map_coordinates(image, at[depth > 7].T), atol=1e-4
    )
    assert np.isnan(ours[depth < -0.501]).all() and not np.isnan(ours[depth > -0.499]).any()


def shrunk(truth, seed):
    count, noise = len(truth), np.random.default_rng(seed).normal(0, 0.1, truth.shape)
    measured = Measured(
        linalg.helmert(count).T, np.full((count - 1, 6), 0.01), np.zeros((count - 1, 6))
    )
    found = shrink(truth + noise, measured, slice(0, 6), np.zeros((count, 0)), jumps=True)[0]
    return found - found.mean(axis=0) - truth + truth.mean(axis=0)


@pytest.mark.parametrize("count", [13, 60, 300])
def test_noise_is_shrunk_to_nothing_a_jump_keeps_its_edge_and_a_walk_is_kept(count):
    still, rng = np.zeros((count, 6)), np.random.default_rng(count)
    assert not shrunk(still, 0).any()
    assert np.std(shrunk(still + 2 * (np.arange(count) > count // 3)[:, None], 1)) < 0.05
    assert np.std(shrunk(np.cumsum(rng.normal(0, 1, (count, 6)), axis=0), 2)) < 0.15
