import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from narm_cli.errors import OutputError
from narm_cli.io.images.writer import save_image
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.threads import thread_budget
from tests.synthetic import OBLIQUE, stored_as

DATA, AFFINE = stored_as(np.random.default_rng(0).normal(size=(9, 8, 7, 6)), OBLIQUE, "PSL")
VOXELS = Voxels(DATA[..., 0] > 0, AFFINE)
TABLE = VOXELS.take(DATA)

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("name", ["image.nii", "image.nii.gz"])
def test_nibabel_reads_float32_with_both_forms_in_mm(name):
    save_image(name, TABLE, VOXELS, fill=np.nan)
    image = nib.load(name)
    expected = np.where(VOXELS.mask[..., None], DATA, np.nan).astype(np.float32)
    np.testing.assert_array_equal(image.dataobj, expected, strict=True)
    assert image.header.get_xyzt_units()[0] == "mm"
    for affine, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert code == 1
        np.testing.assert_allclose(affine, AFFINE, atol=1e-5)


def test_one_gzip_member_with_the_same_bytes_for_any_name_and_threads():
    for threads in (1, 3):
        with thread_budget(threads):
            save_image(f"{threads}.nii.gz", TABLE, VOXELS)
    save_image("plain.nii", TABLE, VOXELS)
    zipped = Path("1.nii.gz").read_bytes()
    assert zipped == Path("3.nii.gz").read_bytes()
    member = zlib.decompressobj(wbits=31)
    assert member.decompress(zipped) == Path("plain.nii").read_bytes()
    assert member.eof and not member.unused_data


@pytest.mark.parametrize("fill", [0, np.nan])
def test_the_background_takes_next_to_no_room(fill):
    voxels = Voxels(np.pad(VOXELS.mask, 25), AFFINE)
    save_image("a.nii.gz", TABLE, voxels, fill=fill)
    np.testing.assert_allclose(nib.load("a.nii.gz").get_fdata(), voxels.scatter(TABLE, fill), 1e-6)
    assert Path("a.nii.gz").stat().st_size < 0.02 * 4 * voxels.mask.size * TABLE.shape[1]


def test_other_formats_are_refused():
    with pytest.raises(OutputError, match=r"\.nii\.gz"):
        save_image("image.mgz", TABLE, VOXELS)
