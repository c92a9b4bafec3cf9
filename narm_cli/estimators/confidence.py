"""How sure each peak of a fit is, and the distribution of directions that this stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from narm_cli.model.fod import Peaks

# The degrees of freedom of the errors. So few, because a peak may be two fibres or none.
_FREEDOM = 2.5


@dataclass(frozen=True, eq=False)
class Confidence:
    """Arrays (voxels, 3) for the three largest `peaks`, with NaN where there is no peak.

    Attributes:
        peaks: Those of `find_peaks`, at its defaults.
        spreads: The scale of each direction's error, in radians; see `versines`.
        probability: That a true fibre lies within 20° of the peak.
        fractions: Each fibre's share of the b=0 signal, as a stick of the ball-and-stick model.
    """

    peaks: Peaks
    spreads: np.ndarray
    probability: np.ndarray
    fractions: np.ndarray

    @cached_property
    def cone95(self) -> np.ndarray:
        """The half-angle in degrees that holds the nearest true fibre with 95% probability."""
        return cone95_of(self.spreads)


def cone95_of(spreads: np.ndarray) -> np.ndarray:
    return np.degrees(2 * np.arcsin(np.sqrt(versines(spreads, 0.95) / 2)))


def versines(spreads: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """1 − cos of the angles that hold these `shares` of the errors.

    Errors follow a round Student's t distribution on the equal-area map of the hemisphere about
    the peak. As the spread grows, that becomes uniform.
    """
    width = _FREEDOM * spreads**2 / 2
    on_hemisphere = -np.expm1(-_FREEDOM / 2 * np.log1p(1 / width))
    return np.minimum(width * np.expm1(-2 / _FREEDOM * np.log1p(-shares * on_hemisphere)), 1)
