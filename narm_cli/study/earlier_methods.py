"""The warning of finished scans whose method has changed since they were fitted."""

import logging
from collections.abc import Sequence

from narm_cli.study.outcomes import Outcome
from narm_cli.version import VERSION

log = logging.getLogger("narm")

_MOST_LISTED = 10


def question_methods(outcomes: Sequence[Outcome]) -> None:
    done = [(outcome.files.scan, outcome.fit) for outcome in outcomes if outcome.fit]
    earlier = [(scan, fit) for scan, fit in done if fit.is_by_earlier_method]
    if not earlier:
        return
    labels = sorted({scan.entities["sub"] for scan, _ in earlier})
    only = ""
    if len(earlier) < len(done) and len(labels) <= _MOST_LISTED:
        only = f" --participant-label {' '.join(labels)}"
    log.warning(
        "%d of %d finished scans %s fitted by the %s of narm %s. They are not comparable with "
        "scans that narm %s fits. To fit them again, run narm batch with --force%s.",
        len(earlier),
        len(done),
        "was" if len(earlier) == 1 else "were",
        earlier[0][1].method,
        " or ".join(sorted({fit.version for _, fit in earlier})),
        VERSION,
        only,
    )
