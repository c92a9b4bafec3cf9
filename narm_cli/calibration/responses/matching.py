"""Matching a given response to the shells of a scan."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from narm_cli.calibration import selection
from narm_cli.errors import InputError
from narm_cli.model.gradients import B0_LIMIT, HIGHEST_LISTED_B0, listing, match_shells
from narm_cli.model.response import Response, Responses, tensor_response
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import counted

log = logging.getLogger("narm")

# A group of fewer volumes that a given response does not cover is left out, not refused.
_FEWEST_SHELL_VOLUMES = 4
# Without shells, a response serves up to this multiple of its highest b-value.
_FURTHEST_BEYOND = 1.25


def matched(scan: Scan, volumes: np.ndarray, given: Responses) -> tuple[Scan, Responses]:
    """The scan's chosen `volumes` less any strays, and the responses with a row for each shell.

    A scan without shells keeps the responses' own rows, if they span its b-values.
    """
    table = scan.gradients
    used = table.select(volumes).shells
    wm, gm, csf = (
        response and labelled(response, table.shells, used)
        for response in (given.wm, given.gm, given.csf)
    )
    assert wm is not None
    if not table.select(volumes).has_shells and all(_spans(r, used) for r in (wm, gm, csf) if r):
        return _checked(scan.select_volumes(volumes), (wm, gm, csf))
    rare = np.bincount(table.shell_of) < _FEWEST_SHELL_VOLUMES
    strays = volumes & ~table.is_b0 & (rare & ~covers(wm, table.shells))[table.shell_of]
    if strays.any():
        log.warning(
            "%s: volumes %s (counted from 0; b = %s) are in no shell of %s and are left out.",
            scan.name,
            ", ".join(map(str, table.volume_numbers[strays])),
            listing(table.b_values[strays]),
            wm.name,
        )
    scan = scan.select_volumes(volumes & ~strays)
    return _checked(scan, (wm, gm, csf), scan.gradients.shells)


def _checked(
    scan: Scan, given: Sequence[Response | None], shells: np.ndarray | None = None
) -> tuple[Scan, Responses]:
    """The responses on `shells`, or else with all their own rows."""
    selection.require_enough(scan.gradients, scan.name)
    wm, gm, csf = (r and on_shells(r, _own_shells(r) if shells is None else shells) for r in given)
    assert wm is not None
    _check_plausible(responses := Responses(wm, gm, csf))
    return scan, responses


def _own_shells(response: Response) -> np.ndarray:
    assert response.b_values is not None
    return np.r_[0, response.b_values[response.b_values > B0_LIMIT]]


def _spans(response: Response, shells: np.ndarray) -> bool:
    """Whether a response has the rows to be interpolated at the b-values of a scan."""
    own = _own_shells(response)
    return len(own) > 2 and bool(shells[-1] <= _FURTHEST_BEYOND * own[-1])


def _check_plausible(responses: Responses) -> None:
    rows = responses.wm.coefficients
    if (
        rows.shape[1] < 2
        or (rows[1:, 0] <= 0).any()
        or rows[1:, 1].sum() >= 0
        or responses.wm.s0 <= 0
    ):
        raise InputError(
            f"{responses.wm.name} is no single-fibre response: its signal must be positive, and "
            "lowest along the fibre. Give the white-matter response first."
        )
    for tissue in (responses.gm, responses.csf):
        if tissue is not None and not tissue.s0 > 0:
            raise InputError(
                f"{tissue.name} has no positive b=0 row, which a tissue's response needs. "
                "Estimate it with the b=0 volumes."
            )


def labelled(response: Response, shells: np.ndarray, used: np.ndarray) -> Response:
    """The response with a b-value for each row, given all the scan's `shells` and those `used`.

    Rows without labels are taken in rising order, if there is one for each shell of either.
    """
    if response.any_shell and response.eigenvalues is not None:
        tensor = tensor_response(response.eigenvalues, response.s0, shells)
        return replace(tensor, name=response.name)
    if (b_values := response.b_values) is not None:
        # Other tools label the b=0 row with the b-value that the scanner listed.
        if b_values[0] <= HIGHEST_LISTED_B0 and match_shells(b_values[:1], shells)[0] < 0:
            return replace(response, b_values=np.r_[0, b_values[1:]])
        return response
    rows = response.coefficients
    if rows.shape[1] == 1 or not rows[0, 1:].any():
        transforms = [shells, used]
    else:
        transforms = [shells[1:], used[1:]]
    for b_values in transforms:
        if len(b_values) == len(rows):
            return replace(response, b_values=b_values)
    raise InputError(
        f"{response.name}: it names no shells, and its {counted(len(rows), 'row')} cannot be "
        "the scan's "
        f"(b = {listing(shells)}). Add a line such as '# Shells: 0,1000', or choose with --shells."
    )


def covers(response: Response, shells: np.ndarray) -> np.ndarray:
    """Which of the `shells` a labelled response has a row for."""
    assert response.b_values is not None
    return match_shells(shells, response.b_values) >= 0


def on_shells(response: Response, shells: np.ndarray) -> Response:
    """The rows of a labelled response for `shells`. A missing b=0 row is left as NaN."""
    assert response.b_values is not None
    rows = match_shells(shells, response.b_values)
    missing = shells[(rows < 0) & (shells > B0_LIMIT)]
    if len(missing):
        raise InputError(
            f"{response.name}: it is for b = {listing(response.b_values)}, but the scan also has "
            f"b = {listing(missing)}. Use a response of this protocol, or choose with --shells."
        )
    coefficients = response.coefficients[rows].astype(np.float64)
    coefficients[0, 1:] = 0
    if rows[0] < 0:
        coefficients[0, 0] = np.nan
    return replace(response, coefficients=coefficients, b_values=shells)
