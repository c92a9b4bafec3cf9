"""What the pictures show is where it is in the scanner, and points the way it does there."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from narm_cli.estimators.peaks import find_peaks
from narm_cli.model.fod import Fod
from narm_cli.model.voxels import Voxels
from narm_cli.report import contrast, glyphs
from narm_cli.report.crossings import crossing_region
from narm_cli.report.planes import AXIAL, CORONAL, SAGITTAL, Plane, central_planes, side_by_side
from narm_cli.sphere import harmonics

# Sagittal slices of anisotropic voxels, with the axes P, S and L.
SAGITTAL_SCAN = np.array([[0, 0, -3, 40], [-2, 0, 0, 30], [0, 2, 0, -10], [0, 0, 0, 1.0]])


def fibres(*axes):
    axes, order = np.array(axes, float), harmonics.orders(8)
    spikes = harmonics.basis(axes / np.linalg.norm(axes, axis=1, keepdims=True), 8)
    return spikes.sum(axis=0) * np.exp(-order * (order + 1) / 60)


def positions(voxels):
    return np.column_stack(voxels.index) @ voxels.affine[:3, :3].T + voxels.affine[:3, 3]


@pytest.mark.parametrize(
    ("normal", "title", "letters"),
    [
        (AXIAL, "Axial, z = -8 mm", "LRPA"),
        (CORONAL, "Coronal, y = 24 mm", "LRIS"),
        (SAGITTAL, "Sagittal, x = 28 mm", "PAIS"),
    ],
)
def test_a_plane_runs_the_way_its_letters_say(normal, title, letters):
    voxels = Voxels(np.ones((5, 4, 6), bool), SAGITTAL_SCAN)
    plane = Plane.at(voxels, normal, 1)
    _, (axes,) = side_by_side([plane], [1])
    assert axes.get_title() == title
    sides = {text.xy: text.get_text() for text in axes.texts}
    assert "".join(sides[side] for side in [(0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)]) == letters
    picture = plane.picture(positions(voxels))
    right, up = ("RAS".index(letter) for letter in letters[1::2])
    np.testing.assert_allclose(np.diff(picture[..., right], axis=1), plane.sides[0])
    np.testing.assert_allclose(np.diff(picture[..., up], axis=0), plane.sides[1])


def test_central_planes_are_not_empty_when_the_mask_is_in_two_parts():
    mask = np.zeros((9, 9, 9), bool)
    mask[:2, :2, :2] = mask[7:, 7:, 7:] = True
    for weights in (np.zeros(16), np.ones(16)):
        planes = central_planes(Voxels(mask, np.eye(4)), weights)
        assert all((plane.rows >= 0).any() for plane in planes)


def test_large_fods_of_noise_outside_the_brain_do_not_darken_white_matter():
    voxels, rng = Voxels(np.ones((10, 10, 4), bool), np.eye(4)), np.random.default_rng(0)
    inside = voxels.coordinates[:, 0] < 7
    coefficients = np.where(inside[:, None], fibres([1, 0, 0]), rng.normal(size=(400, 45)) * 3)
    assert contrast.anisotropy(Fod(coefficients, voxels))[inside].min() > 0.99


def test_colours_are_red_green_and_blue_for_x_y_and_z():
    fod = Fod(np.array([fibres(axis) for axis in np.eye(3)]), None)
    np.testing.assert_allclose(
        contrast.direction_colours(find_peaks(fod), np.ones(3)), np.eye(3), atol=0.01
    )


@pytest.mark.parametrize("normal", [AXIAL, CORONAL, SAGITTAL])
def test_on_an_oblique_grid_a_glyph_points_at_the_voxel_that_its_fibre_leads_to(normal):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", [15, -20, 10], degrees=True).as_matrix()
    voxels = Voxels(np.ones((2, 2, 2), bool), turn @ SAGITTAL_SCAN)
    plane = Plane.at(voxels, normal, 0)
    diagonal = np.subtract(*positions(voxels)[plane.rows.diagonal()])
    coefficients = np.zeros((4, 45))
    coefficients[0] = fibres(diagonal)
    _, panels = side_by_side([plane], [1])
    glyphs.draw_all(panels, plane, {"": coefficients})
    drawn = np.concatenate([path.vertices for path in panels[0].collections[0].get_paths()])
    offsets = drawn - plane.sides / 2
    tip = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    assert tip[1] / tip[0] == pytest.approx(plane.sides[1] / plane.sides[0], rel=0.1)


def test_the_region_is_the_plane_of_a_real_crossing_and_not_a_patch_of_noise():
    voxels, rng = Voxels(np.ones((24, 8, 24), bool), np.eye(4)), np.random.default_rng(0)
    image = np.tile(fibres([1, 0, 0]), (*voxels.shape, 1))
    image[17:23, 2, 1:7] = fibres([1, 0, 0], [0, 0, 1])
    image[8:16, 4, 8:16] = [[fibres(*rng.normal(size=(2, 3))) for _ in range(8)] for _ in range(8)]
    fod = Fod(voxels.take(image), voxels)
    region = crossing_region(fod, find_peaks(fod), contrast.anisotropy(fod))
    shown = set(map(tuple, voxels.coordinates[glyphs.shown_rows(region.window)]))
    assert region.window.normal == CORONAL
    assert len(shown & {(x, 2, z) for x in range(17, 23) for z in range(1, 7)}) >= 30


def test_the_region_lies_in_deep_white_matter_and_not_in_a_thin_band_beside_fluid():
    voxels = Voxels(np.ones((36, 5, 14), bool), np.diag([2.0, 2, 2, 1]))
    image = np.zeros((*voxels.shape, 45))
    image[:12] = (fibres([1, 0, 0]) + fibres([0, 0, 1]) / 2) / 1.5
    image[14:24, :, 4:9] = fibres([1, 0, 0], [0, 0, 1]) / 2
    fod = Fod(voxels.take(image), voxels)
    strength = np.where(voxels.coordinates[:, 0] < 12, 0.3, 1)
    region = crossing_region(fod, find_peaks(fod), strength)
    assert np.median(voxels.coordinates[glyphs.shown_rows(region.window), 0]) < 10
