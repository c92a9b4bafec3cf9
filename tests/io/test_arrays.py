import nibabel as nib
import numpy as np
import pytest

import narm_cli as narm
from tests import synthetic
from tests.support import PHANTOM


@pytest.fixture
def arrays():
    image = nib.load(PHANTOM / "dwi.nii.gz")
    bvals, bvecs = (np.loadtxt(PHANTOM / f"dwi.{ending}") for ending in ("bval", "bvec"))
    data = image.get_fdata(dtype=np.float32)
    return {"data": data, "affine": image.affine, "bvals": bvals, "bvecs": bvecs}


@pytest.mark.parametrize("codes", ["RAS", "LPS", "PSL"])
def test_arrays_give_the_scan_that_files_give_and_stay_as_they_were(arrays, codes):
    expected = narm.load_scan(PHANTOM / "dwi.nii.gz")
    data, affine = synthetic.stored_as(arrays["data"], arrays["affine"], codes)
    before, world = data.copy(), expected.gradients.directions
    along_axes = world @ synthetic.unit(affine[:3, :3].T).T
    frames = {"fsl": synthetic.to_fsl(world, affine).T, "voxel": along_axes, "scanner": world}
    for frame, bvecs in frames.items():
        scan = narm.scan_from_arrays(data, affine, arrays["bvals"], bvecs, frame=frame)
        np.testing.assert_array_equal(scan.signal, expected.signal)
        np.testing.assert_allclose(scan.gradients.directions, world, atol=1e-9)
    np.testing.assert_array_equal(data, before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("data", np.ones((4, 4, 4))),
        ("affine", np.zeros((4, 4))),
        ("bvals", [0, 1000]),
        ("bvecs", np.ones((3, 3))),
        ("mask", np.ones((2, 2, 2))),
        ("frame", "world"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(arrays, name, value):
    with pytest.raises(narm.InputError, match=name):
        narm.scan_from_arrays(**arrays | {name: value})
