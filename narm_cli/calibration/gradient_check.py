"""A test of the gradient table's axes: fibres continue along their own direction.

A step along a voxel's main axis should lead to a voxel with a like axis. Flipping or swapping the
table's axes turns every fitted axis alike, which keeps neighbours alike but sends the steps across
the fibres. So one tensor fit serves to score all 24 flips and permutations of the table's axes.
The idea is that of Schilling et al., Magnetic Resonance Imaging 58 (2019), 82–89.
"""

import logging
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from narm_cli.calibration.table_order import LEAST_EXPLAINED, TableOrder, table_order
from narm_cli.calibration.tensors import Tensors
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.parallel import for_chunks

log = logging.getLogger("narm")

AS_GIVEN = "x,y,z"

# The test runs on the central half of the scan, where the large bundles are, or else on this many
# voxels. A half with more is tested as if it had so many, since steps of a few small voxels stay
# inside a bundle whichever way they go. The lengths below are in those larger voxels.
_VOXELS = 80_000
# Steps start from this share of the voxels, those of highest FA.
_START_SHARE = 0.25
# In mean voxel sides.
_STEP_LENGTHS = (-3.0, -2.0, 2.0, 3.0)
_FEWEST_SLICES = 8
# Neighbours share their noise and their bundle, so support is counted in blocks of this side.
_BLOCK_SIDE = 5
_FEWEST_BLOCKS = 12
# One transform beats another if its lead, less this many standard errors, is still this share of
# its score. The bar is high because a region of few bundles can favour a wrong transform.
_CLEAR_ERRORS = 3.5
_CLEAR_SHARE = 0.05


@dataclass(frozen=True)
class GradientCheck:
    """What the test found.

    Attributes:
        verdict: "ok" if the table as given beats every flip or permutation, "suspect" if another
            beats it or its rows are not in the volumes' order, and otherwise "cannot tell".
        message: The verdict for the user, with its reason and any remedy.
        best: The axis transform to use: "x,y,z" unless another mends the table. "y,-x,z" means
            that the first component should be the file's second, and the second its first, negated.
        scores: Each transform's coherence, at most 1, best first. Empty if there was no test.
    """

    verdict: str
    message: str
    best: str = AS_GIVEN
    scores: dict[str, float] = field(default_factory=dict)


def verdict_from(scan: Scan, smoothed: Tensors, is_misaligned: bool) -> GradientCheck:
    """The test of a scan of usable voxels. A "suspect" verdict is also logged as a warning."""
    order = table_order(scan)
    # Misalignment also keeps a signal from following its gradient.
    if order and (order.better or (order.explained < LEAST_EXPLAINED and not is_misaligned)):
        check = GradientCheck("suspect", _disorder(scan.name, order))
    else:
        check = _of_axes(scan, smoothed)
        if order and order.explained < LEAST_EXPLAINED / 2 and check.verdict != "ok":
            check = cannot_tell("its volumes are misaligned", check.scores)
    if check.verdict == "suspect":
        log.warning("%s", check.message)
    return check


def _of_axes(scan: Scan, smoothed: Tensors) -> GradientCheck:
    central = _central(scan, max(_VOXELS, len(scan.signal) // 2))
    voxels, frame = scan.voxels.select(central), scan.gradients.bvec_axes
    tensors = Tensors(smoothed.eigenvalues[central], smoothed.axes[central])
    slices = min(len(np.unique(axis)) for axis in voxels.coordinates.T)
    if slices < _FEWEST_SLICES:
        return cannot_tell(f"it is {slices} voxels thick, and the test needs {_FEWEST_SLICES}")
    coherence = _coherence_by_block(voxels, tensors, np.eye(3) if frame is None else frame)
    if len(coherence[AS_GIVEN]) < _FEWEST_BLOCKS:
        return cannot_tell("it has too little white matter")

    ranking = sorted(coherence, key=lambda transform: -coherence[transform].sum())
    scores = {transform: round(float(coherence[transform].sum()), 4) for transform in ranking}
    best, given = ranking[0], coherence[AS_GIVEN]
    if _beats(coherence[best], given):
        certain = _beats(coherence[best], coherence[ranking[1]])
        message = _suspicion(scan.name, best, scores, certain, bvec=frame is not None)
        return GradientCheck("suspect", message, best, scores)
    if all(_beats(given, coherence[transform]) for transform in ranking if transform != AS_GIVEN):
        message = (
            f"Fibres are most coherent with the gradient table as given: {scores[best]:.2f}, "
            f"against at most {scores[ranking[1]]:.2f} with its axes flipped or swapped."
        )
        return GradientCheck("ok", message, best, scores)
    return cannot_tell(
        "no flip or permutation of the axes is clearly more coherent than the rest", scores
    )


def transforms() -> dict[str, np.ndarray]:
    """The 24 flips and swaps, as matrices. Negating all three axes changes nothing."""
    result = {}
    for order in permutations(range(3)):
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)):
            parts = (
                "-" * (sign < 0) + "xyz"[axis] for sign, axis in zip(signs, order, strict=True)
            )
            result[",".join(parts)] = np.diag(signs) @ np.eye(3)[list(order)]
    return result


def _central(scan: Scan, count: int) -> np.ndarray:
    if len(scan.signal) <= count:
        return np.ones(len(scan.signal), bool)
    places = scan.voxels.coordinates @ scan.voxels.steps.T
    centre = np.average(places, axis=0, weights=scan.b0())
    distance = np.linalg.norm(places - centre, axis=1)
    return distance <= np.partition(distance, count)[count]


def _coherence_by_block(
    voxels: Voxels, tensors: Tensors, frame: np.ndarray
) -> dict[str, np.ndarray]:
    """For each transform, every block's part of the score.

    A step scores P₂ of the angle between the axes at its ends, weighted by their FAs; one that
    leaves the mask scores nothing. The total is scaled so that steps of no length would give 1.
    """
    # A tensor that is not positive is noise, whatever its FA.
    fa = np.where(tensors.eigenvalues[:, 2] > 0, tensors.fa, 0)
    merged = max(len(voxels) / _VOXELS, 1)
    to_voxels = np.cbrt(merged) * _to_voxels(voxels)
    starts = np.flatnonzero(_interior(voxels, to_voxels) & (fa > np.quantile(fa, 1 - _START_SHARE)))
    starts = starts[np.arange(0, len(starts) - 0.5, merged).astype(int)]
    origins, axes = voxels.coordinates[starts], tensors.axes[starts]
    corners = (origins / (_BLOCK_SIDE * np.cbrt(merged))).astype(int)
    block = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
    weights = fa[starts] / (len(_STEP_LENGTHS) * np.sum(fa[starts] ** 2))
    rows = np.full(voxels.coordinates.max(axis=0) + 1, -1, np.int32)
    rows[tuple(voxels.coordinates.T)] = np.arange(len(voxels))

    turns = [to_voxels @ frame @ transform @ frame.T for transform in transforms().values()]
    totals = np.zeros((len(turns), len(starts)))

    def step(chunk: slice) -> None:
        for turn, total in zip(turns[chunk], totals[chunk], strict=True):
            headings = axes @ turn.T
            for length in _STEP_LENGTHS:
                ends = rows[tuple(np.rint(origins + length * headings).astype(int).T)]
                cosines = np.einsum("ij,ij->i", axes, tensors.axes[ends])
                total += (ends >= 0) * fa[ends] * (1.5 * cosines**2 - 0.5)

    for_chunks(len(turns), 1, step, "checking the gradients")
    parts = (np.bincount(block, weights * total) for total in totals)
    return dict(zip(transforms(), parts, strict=True))


def _to_voxels(voxels: Voxels) -> np.ndarray:
    """From a unit vector in scanner space to a step of one mean voxel side, in voxels."""
    return np.linalg.inv(voxels.steps) * np.cbrt(abs(np.linalg.det(voxels.steps)))


def _interior(voxels: Voxels, to_voxels: np.ndarray) -> np.ndarray:
    """The rows from which no step leaves the mask's bounding box, whose faces are no anatomy."""
    reach = np.floor(max(_STEP_LENGTHS) * np.linalg.norm(to_voxels, axis=1) + 0.501)
    places = voxels.coordinates
    return np.all(
        (places - reach >= places.min(axis=0)) & (places + reach <= places.max(axis=0)), 1
    )


def _beats(one: np.ndarray, other: np.ndarray) -> bool:
    lead = one - other
    error = np.sqrt(len(lead)) * lead.std(ddof=1)
    return bool(lead.sum() - _CLEAR_ERRORS * error > _CLEAR_SHARE * abs(one.sum()))


def cannot_tell(reason: str, scores: dict[str, float] | None = None) -> GradientCheck:
    message = f"The scan cannot show whether the gradient table's axes are right: {reason}."
    return GradientCheck("cannot tell", message, scores=scores or {})


def _disorder(name: str, order: TableOrder) -> str:
    better = f", against {order.better_share:.0%} with {order.better}" if order.better else ""
    return (
        f"The gradient table of {name} may not be in the order of its volumes: it explains only "
        f"{order.explained:.0%} of how the signal changes between them{better}. No flip or swap "
        "of its axes can mend that. narm uses the table as given. Check that it is this scan's, "
        "and that no volume was moved or removed without its row; then run `narm check`."
    )


def _suspicion(name: str, best: str, scores: dict[str, float], certain: bool, bvec: bool) -> str:
    where = "the bvec file (x, y and z are its rows)" if bvec else "the table's first three columns"
    doubt = "" if certain else f" The transform {list(scores)[1]} scores nearly as well."
    return (
        f"The gradient table of {name} looks wrong: fibres are more coherent with its axes read "
        f"as {best} ({scores[best]:.2f}) than as given ({scores[AS_GIVEN]:.2f}).{doubt} narm uses "
        f"the table as given. To mend it, in {where}, {_remedy(best)}; then run `narm check`."
    )


def _remedy(transform: str) -> str:
    parts = transform.split(",")
    order = [part[-1] for part in parts]
    steps = [f"negate {part[-1]}" for part in parts if part.startswith("-")]
    moved = [axis for axis, new in zip("xyz", order, strict=True) if axis != new]
    if len(moved) == 2:
        steps.append(f"swap {moved[0]} and {moved[1]}")
    elif moved:
        steps.append(f"put them in the order {', '.join(order)}")
    return " and then ".join(steps)
