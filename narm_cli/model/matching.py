"""Matching a given response to the shells of a scan."""

from dataclasses import replace

import numpy as np

from narm_cli.errors import InputError
from narm_cli.model.gradients import B0_LIMIT, match_shells
from narm_cli.model.response import Response, tensor_response


def labelled(response: Response, shells: np.ndarray, used: np.ndarray) -> Response:
    """The response with a b-value for each row, given all the scan's `shells` and those `used`.

    Rows without labels are taken in rising order, if there is one for each shell of either.
    """
    if response.any_shell and response.eigenvalues is not None:
        tensor = tensor_response(response.eigenvalues, response.s0, shells)
        return replace(tensor, name=response.name)
    if response.b_values is not None:
        return response
    rows = response.coefficients
    if rows.shape[1] == 1 or not rows[0, 1:].any():
        readings = [shells, used]
    else:
        readings = [shells[1:], used[1:]]
    for b_values in readings:
        if len(b_values) == len(rows):
            return replace(response, b_values=b_values)
    raise InputError(
        f"{response.name}: its {len(rows)} row(s) name no shells and do not match the scan's "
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


def listing(b_values: np.ndarray) -> str:
    return ", ".join(f"{b:.0f}" for b in b_values)
