"""One response for a group of scans."""

from collections.abc import Sequence

import numpy as np

from narm_cli.model.gradients import match_shells
from narm_cli.model.response import Response, Responses


def same_shells(one: Responses, other: Responses) -> bool:
    """Whether two estimated responses come from the same protocol."""
    ours, theirs = one.wm.b_values, other.wm.b_values
    assert ours is not None and theirs is not None
    return np.array_equal(match_shells(ours, theirs), np.arange(len(theirs)))


def mean_responses(group: Sequence[Responses]) -> Responses:
    """Each tissue's mean over responses that have the same shells."""
    gm, csf = [r.gm for r in group if r.gm], [r.csf for r in group if r.csf]
    return Responses(_mean([r.wm for r in group]), *(_mean(t) if t else None for t in (gm, csf)))


def _mean(responses: Sequence[Response]) -> Response:
    """Each is first brought to the group's brightness, so that no scan dominates the shape."""
    width = max(response.coefficients.shape[1] for response in responses)
    padded = [
        np.pad(r.coefficients, [(0, 0), (0, width - r.coefficients.shape[1])]) for r in responses
    ]
    stack = np.array(padded)
    # CSF has no signal left on a high shell, so such a shell says nothing of the brightness.
    means = stack[:, (stack[:, :, 0] > 0).all(axis=0), 0]
    gains = np.exp(np.log(means.mean(axis=0) / means).mean(axis=1))
    b_values = np.mean([r.b_values for r in responses if r.b_values is not None], axis=0)
    return Response((gains[:, None, None] * stack).mean(axis=0), b_values)
