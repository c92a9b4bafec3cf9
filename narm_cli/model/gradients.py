"""The gradient table, its shells, and the SH order that its directions support."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from narm_cli.sphere import grids, harmonics

B0_LIMIT = 50.0
# Imaging gradients and crushers weight an unweighted volume by at most this.
HIGHEST_LISTED_B0 = 100.0
SHELL_GAP = 80.0
FEWEST_DIRECTIONS = 12

_SAME_DIRECTION = np.radians(3.0)
_PAPER_LMAX = 8
# Sparsity and non-negativity let the fit have more coefficients than there are directions. The
# paper fits 45 to 41.
_COEFFICIENTS_PER_DIRECTION = 1.5
# A shell is no wider than the larger of a share of its b-value, and a width in s/mm².
_WIDEST_SHELL = (0.25, 200.0)
# So many shells always count as shells, and up to twice as many if they average so many volumes.
_FEW_SHELLS, _VOLUMES_PER_SHELL = 4, 10


@dataclass(frozen=True, eq=False)
class Rival:
    """Other `directions` that may be a scan's, and their `name`. The `conflict` is in words.

    If the scan cannot tell, the rival `is_likelier` or not. If that is None, there is a `remedy`.
    """

    directions: np.ndarray
    name: str
    conflict: str
    is_likelier: bool | None
    remedy: str = ""


@dataclass(frozen=True, eq=False)
class GradientTable:
    """Unit `directions` (n, 3) in scanner space and `b_values` (n,) in s/mm².

    A b=0 volume has b-value 0 and a zero direction. `bvec_axes` (3, 3) takes the vectors of the
    bvec file that the table came from to scanner space, so that messages can speak of its rows.
    `numbers` are the volumes' places in the image, of which some may have been left out;
    the image has `image_volumes` in all. `rivals` are from files beside it that disagree.
    """

    directions: np.ndarray
    b_values: np.ndarray
    bvec_axes: np.ndarray | None = None
    numbers: np.ndarray | None = None
    image_volumes: int | None = None
    rivals: tuple[Rival, ...] = ()

    def __len__(self) -> int:
        return len(self.b_values)

    @property
    def is_b0(self) -> np.ndarray:
        return self.b_values <= B0_LIMIT

    @cached_property
    def shell_of(self) -> np.ndarray:
        """Each volume's index into `shells`. A gap of `SHELL_GAP` or more starts a new shell."""
        order = np.argsort(self.b_values, kind="stable")
        starts = (np.diff(self.b_values[order]) >= SHELL_GAP) | np.diff(self.is_b0[order])
        shell = np.empty(len(self), np.intp)
        shell[order] = np.concatenate([[0], np.cumsum(starts)])
        return shell

    @cached_property
    def shells(self) -> np.ndarray:
        """The mean b-value of each shell, rising, b=0 included."""
        return np.bincount(self.shell_of, self.b_values) / np.bincount(self.shell_of)

    @cached_property
    def has_shells(self) -> bool:
        """Whether the b-values form a few narrow shells, unlike a grid or a free-form scheme."""
        room = np.clip(np.sum(~self.is_b0) // _VOLUMES_PER_SHELL, _FEW_SHELLS, 2 * _FEW_SHELLS)
        return bool(len(self.shells) - 1 <= room) and len(self.knots) == len(self.shells)

    @cached_property
    def knots(self) -> np.ndarray:
        """The b-values at which a response is kept: the shells, and steps across any wide one."""
        knots, (share, width) = [], _WIDEST_SHELL
        for shell, mean in enumerate(self.shells):
            own = self.b_values[self.shell_of == shell]
            if np.ptp(own) <= max(share * mean, width):
                knots.append(mean)
            else:
                knots.extend(np.linspace(own.min(), own.max(), int(np.ptp(own) // width) + 2))
        return np.array(knots)

    @property
    def volume_numbers(self) -> np.ndarray:
        """What messages call the volumes."""
        return np.arange(len(self)) if self.numbers is None else self.numbers

    @cached_property
    def determined_directions(self) -> int:
        """How many of the 15 harmonics up to order 4 the directions determine.

        One counts if it is measured at least half as well as one volume measures its own
        direction. Repeats that motion has turned by a few degrees add far less than that.
        """
        rows = harmonics.basis(self.directions[~self.is_b0], 4)
        singular = np.linalg.svd(rows * np.sqrt(4 * np.pi / rows.shape[1]), compute_uv=False)
        return int(np.sum(singular > 0.5))

    @cached_property
    def distinct_directions(self) -> int:
        """How many different axes were measured, over all shells."""
        axes = self.directions[~self.is_b0]
        # A fixed order, so that chains of near repeats count the same in any volume order.
        axes = axes[np.argsort(np.abs(axes @ [0.36, 0.48, 0.8]))]
        near = grids.angles_between(axes, axes) < _SAME_DIRECTION
        kept = np.zeros(len(axes), bool)
        for axis in range(len(axes)):
            kept[axis] = not (near[axis] & kept).any()
        return int(kept.sum())

    @property
    def supported_degree(self) -> int:
        """The SH order at which the data term is cut, unless the user chooses one."""
        room = _COEFFICIENTS_PER_DIRECTION * self.distinct_directions
        orders = range(_PAPER_LMAX, 0, -2)
        return next((lmax for lmax in orders if harmonics.coefficient_count(lmax) <= room), 2)

    def select(self, volumes: np.ndarray) -> "GradientTable":
        kept = (self.directions[volumes], self.b_values[volumes])
        count = self.image_volumes or len(self)
        rivals = tuple(replace(r, directions=r.directions[volumes]) for r in self.rivals)
        return GradientTable(*kept, self.bvec_axes, self.volume_numbers[volumes], count, rivals)


def match_shells(wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """For each `wanted` b-value, the index of the same shell in `offered`, or -1."""
    gaps = np.abs(wanted[:, None] - offered)
    gaps = np.where((wanted[:, None] <= B0_LIMIT) == (offered <= B0_LIMIT), gaps, np.inf)
    return np.where(gaps.min(axis=1) < SHELL_GAP, gaps.argmin(axis=1), -1)


def listing(b_values: np.ndarray) -> str:
    """b-values for a message."""
    return ", ".join(f"{b:.0f}" for b in b_values)
