"""The gradient table that a scan bears out: its own, a mended one, or that of another file."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.acquisition.correct import Correction, correct
from narm_cli.calibration.brightness import require_decay
from narm_cli.calibration.gradient_check import Judgement, judged
from narm_cli.calibration.table_order import unexplained
from narm_cli.calibration.tensors import Tensors, smoothed_tensors
from narm_cli.model.gradients import GradientTable, Rival
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import note
from narm_cli.runtime.refusals import refuse

log = logging.getLogger("narm")

# One table beats another if it leaves under this share of what the other leaves unexplained.
_CLEARLY_LESS = 0.9
_RANKS = ("suspect", "cannot tell", "ok")


@dataclass(frozen=True, eq=False)
class Tested:
    """The usable voxels of a `scan`, their smoothed `tensors`, and the `judgement` of its table."""

    scan: Scan
    tensors: Tensors
    judgement: Judgement

    @classmethod
    def of(cls, scan: Scan, is_misaligned: bool = False) -> "Tested":
        scan = scan.select_voxels(scan.usable())
        tensors = smoothed_tensors(scan)
        return cls(scan, tensors, judged(scan, tensors, is_misaligned))


def corrected(scan: Scan) -> tuple[Correction, Tested]:
    """The scan corrected with its right table. The verdict is on the table as it was given.

    Motion hides a table's fit, so the scan is corrected first. A wrong table was then turned in the
    wrong way, so the correction is made again.
    """
    require_decay(scan, in_each=False)
    given, found = scan.gradients, correct(scan)
    require_decay(found.scan, in_each=True)
    tested = Tested.of(found.scan)
    check, mend = tested.judgement.check, tested.judgement.mend
    if rival := next((r for r in given.rivals if _wins(r, given, found, tested)), None):
        table: GradientTable | None = replace(given, directions=rival.directions, rivals=())
        message = f"{rival.conflict} Using {rival.name}."
    elif check.verdict == "suspect":
        table = mend and mend(given)
        message = f"{check.message} narm has mended its own copy; other tools need that too."
    else:
        return found, tested
    if table is not None:
        again = correct(replace(scan, gradients=table))
        retested = Tested.of(again.scan)
    if table is None or retested.judgement.check.verdict == "suspect":
        refuse(check.message if check.verdict == "suspect" else retested.judgement.check.message)
        return found, tested
    log.warning("%s", message)
    if rival:
        return again, retested
    return again, replace(retested, judgement=Judgement(replace(check, message=message)))


def _wins(rival: Rival, given: GradientTable, found: Correction, tested: Tested) -> bool:
    """By the coherence of the fibres, then by how well the signal follows each table."""
    kept = np.isin(given.volume_numbers, tested.scan.gradients.volume_numbers)
    table = replace(given, directions=rival.directions, rivals=()).select(kept)
    table = found.motion.turned(table, tested.scan.voxels.steps)
    both = (tested, Tested.of(replace(tested.scan, gradients=table)))
    own, other = (_RANKS.index(one.judgement.check.verdict) for one in both)
    if own == other:
        left = unexplained(tested.scan, [one.scan.gradients for one in both])
        if left and min(left) < _CLEARLY_LESS * max(left):
            own, other = int(left[0] < left[1]), int(left[1] < left[0])
    if own == other and rival.is_likelier is None:
        refuse(f"{rival.conflict} The scan cannot show which is right. {rival.remedy}")
        return False
    if wins := other > own if own != other else bool(rival.is_likelier):
        return wins
    note("%s Keeping the former%s.", rival.conflict, ", which fits the scan better" * (own > other))
    return False
