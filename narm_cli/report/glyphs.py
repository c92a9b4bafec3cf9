"""FODs drawn as shaded surfaces, coloured by direction in scanner space."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from narm_cli.report import maps
from narm_cli.report.canvas import ACCENT
from narm_cli.report.crossings import Region
from narm_cli.report.planes import TITLE_PAD, Plane, side_by_side
from narm_cli.sphere import grids, harmonics

# The radius in voxels of a large glyph, one at the 70th percentile, and the most of any.
_LARGE_RADIUS = 0.56
_MOST_RADIUS = 0.66
# Facets nearer than this to their glyph's centre, in voxels, are hidden or too small to see.
_LEAST_RADIUS = 0.03
_LIGHT = np.array([-0.3, 0.4, 0.866])


def region_figure(region: Region, colours: np.ndarray, fods: Mapping[str, np.ndarray]) -> Figure:
    """The slice in its voxels' `colours`, and a panel for each of the titled `fods`.

    Each of those has the SH coefficients of `shown_rows(region.window)`.
    """
    planes = [region.whole] + [region.window] * len(fods)
    figure, (locator, *panels) = side_by_side(planes, [0.55] + [1] * len(fods))
    maps.paint(locator, region.whole, np.nan_to_num(region.whole.picture(colours)).clip(0, 1))
    corner = region.corner * region.whole.sides
    outline = Rectangle(tuple(corner), *region.window.size, fill=False, color=ACCENT, clip_on=False)
    locator.add_patch(outline)
    draw_all(panels, region.window, fods)
    return figure


def draw_all(panels: Sequence[Axes], plane: Plane, fods: Mapping[str, np.ndarray]) -> None:
    """Draw each of the titled `fods` in its panel, all at the scale that suits the last."""
    unit = _large_amplitude(list(fods.values())[-1])
    for axes, (title, coefficients) in zip(panels, fods.items(), strict=True):
        _draw(axes, plane, coefficients / unit)
        axes.set_title(title, pad=TITLE_PAD)


def shown_rows(plane: Plane) -> np.ndarray:
    return plane.rows[plane.rows >= 0]


def _large_amplitude(coefficients: np.ndarray) -> float:
    """The amplitude that a large glyph among these has."""
    largest = _amplitudes(coefficients, grids.fod_grid()).max(axis=1, initial=0)
    largest = largest[largest > 0.1 * largest.max(initial=0)]
    return float(np.quantile(largest, 0.7)) if len(largest) else 1.0


def _draw(axes: Axes, plane: Plane, coefficients: np.ndarray) -> None:
    """Draw the FODs of `shown_rows(plane)`, where an amplitude of 1 fills a voxel."""
    centres = (np.argwhere(plane.rows >= 0) + 0.5) * plane.sides
    # Each facet costs time, and only FODs beyond order 8 have lobes too narrow for large ones.
    is_sharp = coefficients[:, harmonics.coefficient_count(8) :].any(axis=1)
    for rows, subdivisions in ((~is_sharp, 3), (is_sharp, 4)):
        surface = _surface(plane, coefficients[rows], centres[rows], subdivisions)
        axes.add_collection(surface, autolim=False)


def _surface(
    plane: Plane, coefficients: np.ndarray, centres: np.ndarray, subdivisions: int
) -> PolyCollection:
    points, triangles = _mesh(subdivisions)
    # The mesh is fixed to the picture, so its points are turned into scanner space.
    directions = points @ plane.view
    radii = _LARGE_RADIUS * np.maximum(_amplitudes(coefficients, directions), 0)
    radii /= np.maximum(radii.max(axis=1, keepdims=True) / _MOST_RADIUS, 1)
    glyph, facet = np.nonzero(radii[:, triangles[:, 0]] > _LEAST_RADIUS)
    corners = radii[glyph[:, None], triangles[facet], None] * points[triangles[facet]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.flatnonzero(normals[:, 2] > 0)
    order = facing[np.argsort(corners[facing, :, 2].sum(axis=1), kind="stable")]

    lit = normals[order] @ _LIGHT / np.linalg.norm(normals[order], axis=1)
    hues = np.abs(directions[triangles[facet[order]]].mean(axis=1))
    colours = (0.12 + 0.88 * hues / hues.max(axis=1, keepdims=True)) * (0.6 + 0.4 * lit[:, None])
    outlines = centres[glyph[order], None] + plane.sides.min() * corners[order, :, :2]
    # Edges of the facets' own colour close the seams that antialiasing would leave.
    return PolyCollection(outlines, color=colours.clip(0, 1), linewidths=0.25, clip_on=False)


def _amplitudes(coefficients: np.ndarray, directions: np.ndarray) -> np.ndarray:
    lmax = harmonics.lmax_of(coefficients.shape[1]) or 0
    return np.nan_to_num(coefficients, posinf=0, neginf=0) @ harmonics.basis(directions, lmax).T


@cache
def _mesh(subdivisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on the whole sphere, and triangles that run anticlockwise seen from outside."""
    from scipy.spatial import ConvexHull

    points = np.concatenate([grids.icosphere(subdivisions), -grids.icosphere(subdivisions)])
    triangles = ConvexHull(points).simplices
    clockwise = np.linalg.det(points[triangles]) < 0
    triangles[clockwise] = triangles[clockwise, ::-1]
    return points, triangles
