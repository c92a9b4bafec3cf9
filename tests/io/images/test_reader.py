import gzip
import itertools
import shlex
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from narm_cli.errors import InputError
from narm_cli.io.images import reader
from narm_cli.io.images.reader import load_mask, open_image
from narm_cli.model.voxels import Voxels
from tests.synthetic import OBLIQUE, RAS, save, stored_as

DATA = np.random.default_rng(0).integers(0, 100, (5, 4, 3, 19)).astype(np.float32)
MASK = (DATA[..., 0] > 40).astype(np.uint8)
STORAGE_ORDERS = [
    "".join(codes)
    for axes in itertools.permutations(["LR", "AP", "SI"])
    for codes in itertools.product(*axes)
]

pytestmark = pytest.mark.usefixtures("here")


def whole(path):
    image = open_image(path)
    return image.everywhere().scatter(image.read(image.everywhere()))


def with_header(path="image.nii", data=DATA, **fields):
    """An image whose header fields are set behind nibabel's back."""
    content = save("plain.nii", data, OBLIQUE).read_bytes()
    header = nib.Nifti1Header(content[:348])
    for name, value in fields.items():
        header[name] = value
    content = header.binaryblock + content[348:]
    Path(path).write_bytes(gzip.compress(content) if path.endswith("gz") else content)
    return path


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["a b/é.nii", "a b/é.nii.gz"])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">i2", "<u2", "<i8", ">f8", "<u1"])
def test_formats(kind, name, dtype):
    Path("a b").mkdir()
    image = kind(DATA.astype(dtype), OBLIQUE, kind.header_class(endianness=dtype[0]), dtype=dtype)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"skip me"))
    nib.save(image, name)
    np.testing.assert_array_equal(whole(name), DATA)
    np.testing.assert_allclose(open_image(name).header.affine, OBLIQUE, atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"scl_slope": 0.25, "scl_inter": -3}, DATA / 4 - 3),
        ({"scl_slope": 0, "scl_inter": 9}, DATA),
        ({"scl_slope": np.nan, "scl_inter": np.nan}, DATA),
        ({"vox_offset": 0}, DATA),
        ({"dim": [5, 5, 4, 3, 1, 19, 1, 1]}, DATA),
        ({"dim": [5, 5, 4, 3, 19, 0, 0, 0]}, DATA),
    ],
)
def test_header_fields_as_the_standard_defines_them(fields, expected):
    path = with_header(data=DATA.astype(np.int16), **fields)
    np.testing.assert_array_equal(whole(path), expected)


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.Nifti2Pair])
@pytest.mark.parametrize(
    "halves", [("a.hdr", "a.img"), ("a.hdr.gz", "a.img.gz"), ("A.HDR", "A.IMG")]
)
def test_a_pair_by_either_name(kind, halves):
    data = DATA.astype("<u2")
    data[0, 0, 0, 0] = 0x8B1F  # The values then start as a gzip stream does.
    kind(data, OBLIQUE).to_filename(halves[1])
    for name in halves:
        np.testing.assert_array_equal(whole(name), data)
        np.testing.assert_allclose(open_image(name).header.affine, OBLIQUE, atol=1e-6)


def test_a_pair_from_mrconvert(mrtrix):
    mrtrix("mrconvert", save("image.nii", DATA, OBLIQUE), "pair.img")
    np.testing.assert_array_equal(whole("pair.img"), DATA)


def test_pairs_that_are_refused():
    nib.save(nib.AnalyzeImage(DATA, RAS), "analyze.img")
    for stem in ("a", "b", "c"):
        nib.save(nib.Nifti1Pair(DATA, RAS), f"{stem}.img")
    Path("a.hdr").unlink(), Path("b.img").unlink(), Path("c.img").write_bytes(bytes(100))
    for name, message in (
        ("analyze.img", "left and right"),
        ("a.img", "no a.hdr beside it"),
        ("b.hdr", "no b.img beside it"),
        ("c.hdr", "c.img is truncated"),
    ):
        with pytest.raises(InputError, match=message):
            open_image(name)


def test_a_name_that_lies_about_gzip():
    np.testing.assert_array_equal(whole(save("a.nii", DATA).rename("a.nii.gz")), DATA)
    np.testing.assert_array_equal(whole(save("b.nii.gz", DATA).rename("b.nii")), DATA)
    np.testing.assert_array_equal(whole(save("c.nii.gz", DATA).rename("c.img")), DATA)


@pytest.mark.parametrize("codes", ["RAS", "LAS", "PSL", "LPS"])
def test_qform_only(codes, caplog):
    data, affine = stored_as(DATA, OBLIQUE, codes)
    image = nib.Nifti1Image(data, None)
    image.set_qform(affine, 1)
    nib.save(image, "image.nii")
    np.testing.assert_allclose(open_image("image.nii").header.affine, affine, atol=1e-4)
    assert not caplog.messages


def test_the_sform_wins_with_a_warning(caplog):
    image = open_image(with_header(qform_code=1, quatern_b=0.9))
    np.testing.assert_allclose(image.header.affine, OBLIQUE, atol=1e-6)
    assert "sform and qform disagree" in caplog.text


def test_no_orientation_is_read_as_nibabel_does_with_a_warning(caplog):
    path = with_header(qform_code=0, sform_code=0)
    np.testing.assert_allclose(open_image(path).header.affine, nib.load(path).affine, atol=1e-6)
    assert "no orientation" in caplog.text


def test_other_units_are_mentioned(caplog, notes):
    open_image(with_header(xyzt_units=3 + 8))
    assert "microns" in notes[-1] and not caplog.messages


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dim": [4, 30000, 4, 3, 19, 1, 1, 1]}, "beyond the limits"),
        ({"dim": [4, 4000, 4000, 4000, 19, 1, 1, 1]}, "beyond the limits"),
        ({"dim": [4, 5, 4, 3, 30000, 1, 1, 1]}, "beyond the limits"),
        ({"dim": [4, 500, 500, 500, 400, 1, 1, 1]}, "truncated"),
        ({"dim": [4, -5, 4, 3, 19, 1, 1, 1]}, "damaged header"),
        ({"dim": [5, 5, 4, 1, 3, 19, 1, 1]}, "four dimensions"),
        ({"datatype": 32}, "complex"),
        ({"datatype": 77}, "unknown data type"),
        ({"vox_offset": np.nan}, "damaged header"),
        ({"srow_x": [0, 0, 0, 0]}, "singular"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "singular"),
        ({"magic": b"ni1"}, "half of a pair"),
        ({"magic": b"abc"}, "not a NIfTI or MRtrix3 image"),
    ],
)
def test_bad_headers_are_refused_on_opening(fields, message):
    with pytest.raises(InputError, match=message):
        open_image(with_header("image.nii.gz", **fields))


@pytest.mark.parametrize("name", ["image.nii", "image.nii.gz"])
@pytest.mark.parametrize("keep", [0, 30, 600, -1])
def test_truncated_files(name, keep):
    path = save(name, DATA)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match="truncated" if keep else "empty"):
        whole(path)


def test_a_flipped_bit_fails_the_checksum():
    for data, load in ((DATA, whole), (MASK, lambda path: load_mask(path, open_image(path)))):
        content = bytearray(gzip.compress(save("plain.nii", data).read_bytes(), compresslevel=0))
        content[-20] ^= 1
        Path("image.nii.gz").write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load("image.nii.gz")


def test_missing_is_told_from_a_folder_and_a_broken_link():
    Path("folder").mkdir()
    Path("link.nii").symlink_to("gone.nii")
    for name, message in (("no.nii", "not exist"), ("folder", "a folder"), ("link.nii", "a link")):
        with pytest.raises(InputError, match=message):
            open_image(name)


def test_a_table_beyond_the_available_memory_is_refused(monkeypatch):
    image = open_image(save("image.nii", DATA))
    monkeypatch.setattr(reader, "available_memory", lambda: DATA.nbytes)
    with pytest.raises(InputError, match="memory"):
        image.read(image.everywhere())


def test_the_whole_image_is_never_in_memory():
    data = np.ones((40, 40, 40, 100), np.float32)
    image = open_image(save("image.nii.gz", data))
    mask = np.zeros(data.shape[:3], bool)
    mask[::10] = True
    tracemalloc.start()
    image.read(Voxels(mask, RAS))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < data.nbytes / 4


@pytest.mark.parametrize(
    "values",
    [
        MASK * 255,
        MASK.astype(np.int16) * -3,
        MASK * 1e-60,
        np.where(MASK, 0.5, np.nan),
        MASK[..., None],
    ],
)
def test_masks_of_any_type_and_value(values):
    voxels = load_mask(save("mask.nii", values), open_image(save("image.nii", DATA)))
    np.testing.assert_array_equal(voxels.mask, MASK)


def test_a_mask_in_every_storage_order():
    image = open_image(save("image.nii", DATA, OBLIQUE))
    for codes in STORAGE_ORDERS:
        voxels = load_mask(save("mask.nii", *stored_as(MASK, OBLIQUE, codes)), image)
        np.testing.assert_array_equal(voxels.mask, MASK)


def test_a_single_slice_with_a_2d_mask():
    image = open_image(save("image.nii", DATA[:, :, :1]))
    voxels = load_mask(save("mask.nii", MASK[:, :, 0]), image)
    np.testing.assert_array_equal(image.read(voxels), DATA[:, :, 0][MASK[:, :, 0] > 0])


@pytest.mark.parametrize(
    ("values", "affine", "message"),
    [
        (MASK * 0, RAS, "empty"),
        (DATA, RAS, "19 volumes"),
        (MASK[1:], RAS, "not on the grid"),
        (MASK, nib.affines.from_matvec(2 * np.eye(3), [2, 0, 0]), "not on the grid"),
        (MASK, nib.affines.from_matvec(2 * np.eye(3), [0, 0.6, 0]), "not on the grid"),
        (MASK, np.diag([-2, 2, 2, 1]), "not on the grid"),
        (MASK, np.diag([2, 2, 2.2, 1]), "not on the grid"),
    ],
)
def test_masks_that_are_refused(values, affine, message):
    with pytest.raises(InputError, match=message):
        load_mask(save("mask.nii", values, affine), open_image(save("image.nii", DATA)))


def test_the_suggested_resampling_works(mrtrix):
    image = open_image(save("my image.nii", DATA, OBLIQUE))
    centred = nib.affines.from_matvec(2 * np.eye(3), [-20, -10, -10])
    with pytest.raises(InputError) as error:
        load_mask(save("mask.nii", np.ones((20, 20, 20), np.uint8), centred), image)
    mrtrix(*shlex.split(str(error.value).partition("resample it with: ")[2]))
    assert len(load_mask("mask_resampled.nii.gz", image)) == MASK.size
