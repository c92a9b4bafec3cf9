import numpy as np
import pytest

from narm_cli.sphere import grids, harmonics, mirrors
from tests.fibres import random_axes


def test_basis_is_dipys_mrtrix_basis():
    from dipy.core.geometry import cart2sphere
    from dipy.reconst.shm import real_sh_tournier

    axes = np.vstack([random_axes(np.random.default_rng(0), 50), np.eye(3), -np.eye(3)])
    _, polar, azimuth = cart2sphere(*axes.T)
    expected = real_sh_tournier(14, polar, azimuth, legacy=False)[0]
    np.testing.assert_allclose(harmonics.basis(axes, 14), expected, atol=1e-12)


def test_zonal_basis_is_the_order_zero_part():
    axes = random_axes(np.random.default_rng(1), 20)
    expected = harmonics.basis(axes, 8)[:, harmonics.phases(8) == 0]
    np.testing.assert_allclose(harmonics.zonal_basis(axes[:, 2], 8), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("count", "lmax"), [(1, 0), (45, 8), (91, 12), (0, None), (3, None), (46, None)]
)
def test_degree_of(count, lmax):
    assert harmonics.lmax_of(count) == lmax


def test_parity_classes_predict_mirror_images():
    axes = random_axes(np.random.default_rng(2), 10)
    classes = mirrors.parity_classes(12)
    for mirror, odd in [([-1, 1, 1], classes % 2), ([1, -1, 1], classes // 2)]:
        expected = harmonics.basis(axes, 12) * (-1.0) ** odd
        np.testing.assert_allclose(harmonics.basis(axes * mirror, 12), expected, atol=1e-12)


@pytest.mark.parametrize("axes", [grids.fod_grid(), *(grids.healpix(n) for n in (2, 4, 8))])
def test_folding_loses_no_axis_and_adds_none(axes):
    folded, share = mirrors.fold(axes)
    images = np.concatenate([folded * [x, y, 1] for x in (1, -1) for y in (1, -1)])
    same = grids.angles_between(axes, images) < 1e-6
    assert same.any(axis=0).all()
    np.testing.assert_allclose(same @ np.tile(share, 4), 1)
