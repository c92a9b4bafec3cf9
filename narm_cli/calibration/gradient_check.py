"""A test of the gradient table's axes: fibres continue along their own direction.

A step along a voxel's main axis should lead to a voxel with a like axis. Flipping or swapping the
table's axes turns every fitted axis alike, which keeps neighbours alike but sends the steps across
the fibres. So one tensor fit serves to score all 24 flips and permutations of the table's axes.
The idea is that of Schilling et al., Magnetic Resonance Imaging 58 (2019), 82–89.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import permutations

import numpy as np

from narm_cli.calibration.table_order import LEAST_EXPLAINED, TableOrder, table_order
from narm_cli.calibration.tensors import Tensors
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.parallel import for_chunks

AS_GIVEN = "x,y,z"

# The test runs on the central half of the scan, where the large bundles are, or else on this many
# voxels. A half with more is tested as if it had so many, since steps of a few small voxels stay
# inside a bundle whichever way they go. The lengths below are in those larger voxels.
_VOXELS = 80_000
# Steps start from this share of the voxels, those of highest FA.
_START_SHARE = 0.25
# In mean voxel sides.
_STEP_LENGTHS = (-3.0, -2.0, 2.0, 3.0)
# With fewer slices, steps end at the faces, and only transforms that keep that axis are tried.
_FEWEST_SLICES = 8
# Neighbours share their noise and their bundle, so support is counted in blocks of this side.
_BLOCK_SIDE = 5
_FEWEST_BLOCKS = 12
# One transform beats another if its lead, less this many standard errors, is still this share of
# its score. The bar is high because a region of few bundles can favour a wrong transform.
_CLEAR_ERRORS = 3.5
_CLEAR_SHARE = 0.05
# In a slab, that happens to swaps far more than to flips, whose bar is lower.
_CLEAR_ERRORS_OF_FLIP = 2.5
# A slab's motion cannot all be corrected, so its table need explain only this part of the usual.
_OF_SLAB = 0.6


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


@dataclass(frozen=True)
class Judgement:
    """The `check`, and how to `mend` a suspect table if the scan shows that."""

    check: GradientCheck
    mend: Callable[[GradientTable], GradientTable | None] | None = None


def judged(scan: Scan, smoothed: Tensors, is_misaligned: bool) -> Judgement:
    """The test of a scan of usable voxels."""
    order = table_order(scan)
    # Misalignment also keeps a signal from following its gradient.
    is_slab = np.ptp(scan.voxels.coordinates, axis=0).min() < 2 * _FEWEST_SLICES
    least = LEAST_EXPLAINED * (_OF_SLAB if is_slab else 1)
    if order and (order.better or (order.explained < least and not is_misaligned)):
        return Judgement(GradientCheck("suspect", _disorder(scan.name, order)), order.mended)
    found = _of_axes(scan, smoothed)
    if order and order.explained < LEAST_EXPLAINED / 2 and found.check.verdict != "ok":
        return Judgement(cannot_tell("its volumes are misaligned", found.check.scores))
    return found


def _of_axes(scan: Scan, smoothed: Tensors) -> Judgement:
    central = _central(scan, max(_VOXELS, len(scan.signal) // 2))
    voxels, bvec_axes = scan.voxels.select(central), scan.gradients.bvec_axes
    tensors = Tensors(smoothed.eigenvalues[central], smoothed.axes[central])
    frame = np.eye(3) if bvec_axes is None else bvec_axes
    thin = _thin_axes(voxels)
    turns = {name: frame @ transform @ frame.T for name, transform in transforms().items()}
    for normal in (voxels.steps / np.linalg.norm(voxels.steps, axis=0)).T[thin]:
        turns = {name: turn for name, turn in turns.items() if abs(normal @ turn @ normal) > 0.7}
    coherence = _coherence_by_block(voxels, tensors, turns, thin) if thin.sum() < 2 else {}
    if len(coherence) < 2 or len(coherence[AS_GIVEN]) < _FEWEST_BLOCKS:
        return Judgement(cannot_tell("it has too little white matter"))

    ranking = sorted(coherence, key=lambda transform: -coherence[transform].sum())
    scores = {transform: round(float(coherence[transform].sum()), 4) for transform in ranking}
    best, given = ranking[0], coherence[AS_GIVEN]
    is_flip = bool(thin.any()) and best.replace("-", "") == AS_GIVEN
    if _beats(coherence[best], given, is_flip_of_slab=is_flip):
        certain = _beats(coherence[best], coherence[ranking[1]])
        message = _suspicion(scan.name, best, scores, certain, bvec=bvec_axes is not None)

        def mend(table: GradientTable) -> GradientTable:
            return replace(table, directions=table.directions @ turns[best].T)

        return Judgement(GradientCheck("suspect", message, best, scores), mend if certain else None)
    if thin.any():
        reason = f"it is under {_FEWEST_SLICES} voxels thick, and shows no fault within its slices"
    elif all(_beats(given, coherence[name]) for name in ranking if name != AS_GIVEN):
        message = (
            f"Fibres are most coherent with the gradient table as given: {scores[best]:.2f}, "
            f"against at most {scores[ranking[1]]:.2f} with its axes flipped or swapped."
        )
        return Judgement(GradientCheck("ok", message, best, scores))
    else:
        reason = "no flip or permutation of the axes is clearly more coherent than the rest"
    return Judgement(cannot_tell(reason, scores))


def most_coherent(voxels: Voxels, fields: dict[str, Tensors]) -> tuple[str, bool]:
    """The first of some `fields` of like FA, unless another clearly beats it; and whether that one
    then beats all the rest."""
    first, thin, turns = next(iter(fields)), _thin_axes(voxels), {"": np.eye(3)}
    parts = {
        name: _coherence_by_block(voxels, own, turns, thin)[""] for name, own in fields.items()
    }
    best, *rest = sorted(parts, key=lambda name: -parts[name].sum())
    if thin.any() or len(parts[first]) < _FEWEST_BLOCKS or not _beats(parts[best], parts[first]):
        return first, True
    return best, _beats(parts[best], parts[rest[0]])


def _thin_axes(voxels: Voxels) -> np.ndarray:
    return np.array([len(np.unique(axis)) < _FEWEST_SLICES for axis in voxels.coordinates.T])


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
    voxels: Voxels, tensors: Tensors, turns: dict[str, np.ndarray], thin: np.ndarray
) -> dict[str, np.ndarray]:
    """For each of the `turns`, every block's part of the score. Some axes may be `thin`.

    A step scores P₂ of the angle between the axes at its ends, weighted by their FAs; one that
    leaves the mask scores nothing. The total is scaled so that steps of no length would give 1.
    """
    # A tensor that is not positive is noise, whatever its FA.
    fa = np.where(tensors.eigenvalues[:, 2] > 0, tensors.fa, 0)
    merged = max(len(voxels) / _VOXELS, 1)
    # A slab has few voxels to start from, and long steps would end at its faces.
    share, length = (2 * _START_SHARE, 2 / 3) if thin.any() else (_START_SHARE, 1)
    to_voxels = length * np.cbrt(merged) * _to_voxels(voxels)
    is_strong = fa > np.quantile(fa, 1 - share)
    starts = np.flatnonzero(_interior(voxels, to_voxels * ~thin[:, None]) & is_strong)
    starts = starts[np.arange(0, len(starts) - 0.5, merged).astype(int)]
    origins, axes = voxels.coordinates[starts], tensors.axes[starts]
    corners = (origins / (_BLOCK_SIDE * np.cbrt(merged))).astype(int)
    block = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
    weights = fa[starts] / (len(_STEP_LENGTHS) * np.sum(fa[starts] ** 2))
    rows = np.full(voxels.coordinates.max(axis=0) + 1, -1, np.int32)
    rows[tuple(voxels.coordinates.T)] = np.arange(len(voxels))

    steps = [to_voxels @ turn for turn in turns.values()]
    box = voxels.coordinates.min(axis=0), voxels.coordinates.max(axis=0)
    totals = np.zeros((len(turns), len(starts)))

    def step(chunk: slice) -> None:
        for turn, total in zip(steps[chunk], totals[chunk], strict=True):
            headings = axes @ turn.T
            for length in _STEP_LENGTHS:
                ends = rows[tuple(np.rint(origins + length * headings).clip(*box).astype(int).T)]
                cosines = np.einsum("ij,ij->i", axes, tensors.axes[ends])
                total += (ends >= 0) * fa[ends] * (1.5 * cosines**2 - 0.5)

    for_chunks(len(turns), 1, step, "checking the gradients")
    parts = (np.bincount(block, weights * total) for total in totals)
    return dict(zip(turns, parts, strict=True))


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


def _beats(one: np.ndarray, other: np.ndarray, *, is_flip_of_slab: bool = False) -> bool:
    lead = one - other
    error = np.sqrt(len(lead)) * lead.std(ddof=1)
    if is_flip_of_slab:
        return bool(lead.sum() > max(_CLEAR_ERRORS_OF_FLIP * error, _CLEAR_SHARE * abs(one.sum())))
    return bool(lead.sum() - _CLEAR_ERRORS * error > _CLEAR_SHARE * abs(one.sum()))


def cannot_tell(reason: str, scores: dict[str, float] | None = None) -> GradientCheck:
    message = f"The scan cannot show whether the gradient table's axes are right: {reason}."
    return GradientCheck("cannot tell", message, scores=scores or {})


def _disorder(name: str, order: TableOrder) -> str:
    better = f", against {order.better_share:.0%} with {order.better}" if order.better else ""
    return (
        f"The gradient table of {name} may not be in the order of its volumes: it explains only "
        f"{order.explained:.0%} of how the signal changes between them{better}. Check that it is "
        "this scan's, and that no volume was moved or removed without its row."
    )


def _suspicion(name: str, best: str, scores: dict[str, float], certain: bool, bvec: bool) -> str:
    where = "the bvec file (x, y and z are its rows)" if bvec else "the table's first three columns"
    doubt = "" if certain else f" The transform {list(scores)[1]} scores nearly as well."
    return (
        f"The gradient table of {name} looks wrong: fibres are more coherent with its axes read "
        f"as {best} ({scores[best]:.2f}) than as given ({scores[AS_GIVEN]:.2f}).{doubt} To mend "
        f"it, in {where}, {_remedy(best)}."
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
