import nibabel as nib
import numpy as np
import pytest

from narm_cli.sphere import grids, harmonics
from narm_cli.sphere.peaks import find_peaks
from tests.fibres import degrees_between, random_axes


def lobes(axes, lmax=12):
    return harmonics.basis(axes, lmax) * np.exp(-3 * (harmonics.orders(lmax) / lmax) ** 2)


def right_angles(rng, count):
    first = random_axes(rng, count)
    second = np.cross(first, random_axes(rng, count))
    return first, second / np.linalg.norm(second, axis=1, keepdims=True)


@pytest.mark.parametrize("lmax", [2, 4, 8, 12, 16, 24])
def test_a_lobe_is_found_far_more_exactly_than_the_grid(lmax):
    axes = np.vstack([random_axes(np.random.default_rng(lmax), 200), np.eye(3)])
    fods = lobes(axes, lmax)
    vectors, counts = find_peaks(fods)
    assert (counts == 1).all()
    assert degrees_between(vectors[:, 0].astype(float), axes).max() < 0.01
    heights = np.sum(fods * harmonics.basis(axes, lmax), axis=1)
    np.testing.assert_allclose(np.linalg.norm(vectors[:, 0], axis=1), heights, rtol=1e-5)
    assert np.isnan(vectors[:, 1:]).all()


def test_peaks_are_sorted_thresholded_and_counted_beyond_num():
    first, second = right_angles(np.random.default_rng(0), 50)
    fods = 0.4 * lobes(first) + lobes(second)
    vectors, counts = find_peaks(fods, num=1)
    assert (counts == 2).all()
    assert degrees_between(vectors[:, 0], second).max() < 0.1
    assert (find_peaks(fods, threshold=0.5)[1] == 1).all()


def test_flat_empty_negative_and_broken_rows_have_no_peak():
    rows = np.zeros((5, 45), np.float32)
    rows[0, 0], rows[2, :4] = 0.28, [-1, 0, 0, 0.01]
    rows[3:] = lobes(np.eye(3)[:2], 8)
    rows[3, 7], rows[4, 7] = np.nan, np.inf
    vectors, counts = find_peaks(rows)
    assert not counts.any()
    assert np.isnan(vectors).all()
    assert not find_peaks(np.ones((2, 1)))[1].any()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_does_not_matter(scale):
    axes = random_axes(np.random.default_rng(3), 5)
    vectors, counts = find_peaks((scale * lobes(axes)).astype(np.float32))
    assert (counts == 1).all()
    assert degrees_between(vectors[:, 0].astype(float), axes).max() < 0.01


def test_the_largest_peak_of_a_rough_function_is_its_maximum():
    fods = np.random.default_rng(1).normal(size=(200, 91))
    largest = np.linalg.norm(find_peaks(fods)[0][:, 0], axis=1)
    on_fine_grid = (fods @ harmonics.basis(grids.spiral(20000), 12).T).max(axis=1)
    assert (largest >= on_fine_grid - 1e-4).all()
    assert (largest <= on_fine_grid * 1.01).all()


def test_a_rows_peaks_do_not_depend_on_those_searched_beside_it():
    rng = np.random.default_rng(2)
    rows = rng.normal(size=(37, 45)) * 10.0 ** rng.uniform(-6, 6, (37, 1))
    rows[5], rows[20] = 0, np.nan
    vectors, counts = find_peaks(rows, 8)
    alone = [find_peaks(row[None], 8) for row in rows]
    assert counts.tolist() == [own[0] for _, own in alone] and counts.max() > 3
    np.testing.assert_allclose(vectors, np.concatenate([own for own, _ in alone]), rtol=1e-3)


def test_agrees_with_sh2peaks(mrtrix, here):
    rng = np.random.default_rng(2)
    first, second = right_angles(rng, 64)
    fods = (lobes(first, 8) + 0.6 * lobes(second, 8) + 0.01 * rng.normal(size=(64, 45))).astype(
        "f4"
    )
    nib.save(nib.Nifti1Image(fods.reshape(4, 4, 4, 45), np.eye(4)), "fod.nii")
    mrtrix("sh2peaks", "fod.nii", "peaks.nii", "-num", 2)
    theirs = nib.load("peaks.nii").get_fdata().reshape(64, 2, 3)
    ours = find_peaks(fods, num=2)[0]
    assert degrees_between(ours, theirs).max() < 0.1
    np.testing.assert_allclose(*(np.linalg.norm(v, axis=2) for v in (ours, theirs)), rtol=1e-3)
