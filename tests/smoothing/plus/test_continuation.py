import numpy as np
import pytest

from narm_cli.model.voxels import Voxels
from narm_cli.smoothing.plus.continuation import continue_fibres
from narm_cli.sphere import harmonics
from tests.synthetic import OBLIQUE, unit

VOXELS = Voxels(np.ones((5, 5, 5), bool), OBLIQUE)
MIDDLE = 62


def lobe(axis):
    degrees = harmonics.degrees(8)
    return (harmonics.basis(axis[None], 8)[0] * np.exp(-0.04 * degrees * (degrees + 1))).astype(
        "f4"
    )


def continued(fods):
    fods = fods.copy()
    continue_fibres(fods, VOXELS, 0.3)
    return fods


def test_a_uniform_field_stays_as_it_is_up_to_its_rim():
    fods = np.tile(lobe(unit(np.array([1.0, 2, 3]))), (125, 1))
    np.testing.assert_allclose(continued(fods), fods, atol=1e-5)


@pytest.mark.parametrize("axis", range(3))
def test_a_lobe_reaches_the_voxel_that_it_points_to_more_than_the_one_beside_it(axis):
    own, other = unit(VOXELS.steps.T)[[axis - 1, axis]]
    gains = []
    for step in (axis, axis - 1):
        fods = np.tile(lobe(own), (125, 1))
        fods[MIDDLE + [25, 5, 1][step]] = lobe(other)
        mixed = continued(fods)
        assert (mixed[:, 0] == fods[:, 0]).all()
        gains.append((mixed - fods)[MIDDLE] @ harmonics.basis(other[None], 8)[0])
    assert gains[0] > 1.5 * gains[1] > 0


def test_a_voxel_without_lobes_gets_none():
    fods = np.tile(lobe(np.eye(3)[0]), (125, 1))
    fods[MIDDLE, 1:] = 0
    assert not continued(fods)[MIDDLE, 1:].any()
