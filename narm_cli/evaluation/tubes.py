"""The anatomy of the bundle phantom: tubes of fibres in grey matter, and pools of CSF.

Lengths are in units of 1/24 of the cube's side, which are voxels at the default size.
"""

from dataclasses import dataclass

import numpy as np

SIDE = 24

_CENTRE_LINE_POINTS = 600
# A tube is drawn this far past its ends, so that it fills the faces that it meets at a slant.
_OVERHANG = 0.12


@dataclass(frozen=True)
class Tube:
    """A bundle around the spline `through` some points, from one face of the cube to another.

    Attributes:
        name: What tables call it.
        through: The points of its centre line.
        radius: Its radius at the last point.
        flare: What the radius gains towards the first point, where the fibres fan out.
        weight: Tubes that cross share the space in proportion to their weights.
        stick_share: The share of its signal that comes from inside the axons.
        solid: It crosses nothing. Where it meets another tube, the two flatten each other.
    """

    name: str
    through: tuple[tuple[float, float, float], ...]
    radius: float
    flare: float = 0.0
    weight: float = 1.0
    stick_share: float = 0.6
    solid: bool = False

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `points` (n, 3): the distance from the centre line over the radius, and the fibres'
        axis. Far points get an infinite distance."""
        from scipy.interpolate import CubicSpline
        from scipy.spatial import KDTree

        knots = np.array(self.through, float)
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(knots, axis=0), axis=1)))
        line = CubicSpline(lengths / lengths[-1], knots, bc_type="natural")
        samples = np.linspace(-_OVERHANG, 1 + _OVERHANG, _CENTRE_LINE_POINTS)
        reach = self.radius + 2 * self.flare
        distance, nearest = KDTree(line(samples)).query(points, distance_upper_bound=reach)
        nearest = np.minimum(nearest, len(samples) - 1)
        along = samples[nearest]
        radius = self.radius + self.flare * (1 - along) ** 2
        # A fibre keeps its place in the cross-section, so it moves outwards as the tube widens.
        widening = -2 * self.flare * (1 - along) / radius
        axes = line(samples, 1)[nearest] + widening[:, None] * (points - line(samples)[nearest])
        return distance / radius, axes / np.linalg.norm(axes, axis=1, keepdims=True)


_HOOK = ((13.3, 16, 0), (14.7, 17.2, 5.3), (17.5, 19.5, 7.8), (20, 21.5, 5.3), (21, 22, 0))
TUBES = (
    Tube("trunk", ((0, 6.5, 6), (24, 7.5, 7)), 3.2, stick_share=0.65),
    Tube("crosser", ((4, 0, 6), (7.5, 10, 6.3), (8.5, 24, 7.8)), 3.0, weight=0.6),
    Tube("pillar", ((6, 6.5, 0), (6.8, 7, 9), (5, 5, 24)), 2.8, weight=0.8, stick_share=0.55),
    Tube("arch", ((13, 0, 6), (15.8, 6.5, 6.5), (19.5, 10.8, 7), (24, 13.5, 7)), 2.3, weight=0.7),
    Tube("fan", ((17, 0, 17.5), (17.3, 24, 16.2)), 2.0, flare=4.2, stick_share=0.55),
    Tube("thin", ((0, 13.5, 12), (7, 12.8, 13), (15, 12, 16), (24, 12.5, 17.5)), 1.0, weight=0.8),
    Tube("hook", _HOOK, 1.9),
    Tube("shelf", ((0, 20, 11.8), (24, 20, 12)), 3.0, stick_share=0.65, solid=True),
)

# Ellipsoids of CSF as (centre, half axes). Tubes displace them.
_POOLS = (((6, 17, 18), (5.5, 6, 5.5)), ((12, 3, 12), (3, 4, 3.5)))


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What fills each of some points or voxels.

    Attributes:
        fractions: The share (n, tubes) that each of `TUBES` fills.
        axes: Each tube's fibre axis (n, tubes, 3); zero where it is absent.
        csf: The share (n,) of CSF. The rest is grey matter.
    """

    fractions: np.ndarray
    axes: np.ndarray
    csf: np.ndarray

    @property
    def wm(self) -> np.ndarray:
        return self.fractions.sum(axis=1)

    @property
    def gm(self) -> np.ndarray:
        return np.maximum(1 - self.wm - self.csf, 0)


def at_points(points: np.ndarray) -> Anatomy:
    located = zip(*(tube.locate(points) for tube in TUBES), strict=True)
    depth, axes = (np.stack(part, axis=1) for part in located)
    solid = np.array([tube.solid for tube in TUBES])
    inside = (depth < 1) & (solid == solid[depth.argmin(axis=1), None])
    weights = inside * np.array([tube.weight for tube in TUBES])
    fractions = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
    pools = [np.linalg.norm((points - centre) / half, axis=1) < 1 for centre, half in _POOLS]
    csf = np.any(pools, axis=0) & ~inside.any(axis=1)
    return Anatomy(fractions, axes * inside[..., None], csf.astype(float))


def in_voxels(corners: np.ndarray, side: float, samples: int = 3) -> Anatomy:
    """The mean over `samples`³ points in each of the cubes with these `corners` (n, 3)."""
    offsets = side * (np.argwhere(np.ones((samples,) * 3)) + 0.5) / samples
    fractions = np.zeros((len(corners), len(TUBES)))
    axes, csf = np.zeros((len(corners), len(TUBES), 3)), np.zeros(len(corners))
    for offset in offsets:
        point = at_points(corners + offset)
        fractions += point.fractions
        axes += point.fractions[..., None] * point.axes
        csf += point.csf
    axes /= np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1e-9)
    return Anatomy(fractions / len(offsets), axes, csf / len(offsets))
