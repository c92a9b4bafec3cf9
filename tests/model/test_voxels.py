import nibabel as nib
import numpy as np
import pytest

from narm_cli.model.lattice import Lattice
from narm_cli.model.voxels import Voxels


@pytest.mark.parametrize("seed", range(8))
def test_tables_are_the_same_in_every_storage_order(seed):
    rng = np.random.default_rng(seed)
    image = nib.Nifti1Image(rng.random((4, 5, 6)), np.diag([1.0, 2, 3, 1]))
    other = image.as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))
    a, b = (Voxels(i.get_fdata() > 0.3, i.affine) for i in (image, other))
    table = a.take(image.get_fdata())
    np.testing.assert_array_equal(b.take(other.get_fdata()), table)
    np.testing.assert_array_equal(b.scatter(table), other.get_fdata() * b.mask)
    np.testing.assert_array_equal(a.coordinates, b.coordinates)
    np.testing.assert_allclose(a.steps, b.steps)


@pytest.mark.parametrize("shape", [(6, 5, 4), (7, 7, 1), (1, 1, 1)])
def test_neighbours_are_those_within_the_radius_in_mm(shape):
    mask = np.random.default_rng(3).random(shape) < 0.7
    voxels = Voxels(mask, np.diag([2.0, 2, 3, 1]))
    lattice = Lattice(voxels, 3.1)
    table = lattice.nearest(slice(None), len(lattice.displacements(2.6)))
    places = voxels.coordinates * [1, 1, 1.5]
    for row, found in enumerate(table):
        expected = np.flatnonzero(np.linalg.norm(places - places[row], axis=1) < 2.6)
        assert sorted(found[found >= 0]) == expected.tolist()
        assert found[0] == row
