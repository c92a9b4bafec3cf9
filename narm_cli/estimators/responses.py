"""The responses for a fit: estimated from the scan, or given and matched to it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from narm_cli.errors import InputError
from narm_cli.estimators import selection
from narm_cli.model import matching
from narm_cli.model.fibre_response import fitted_response, single_fibre_s0, tensor_rule_response
from narm_cli.model.noise import estimate_noise, is_magnitude
from narm_cli.model.response import Response, Responses
from narm_cli.model.scan import Scan
from narm_cli.model.tensor import Tensors, fit_tensors
from narm_cli.model.tissue_response import tissue_responses

log = logging.getLogger("narm")

# A group of fewer volumes that a given response does not cover is left out, not refused.
_FEWEST_SHELL_VOLUMES = 4


def estimate_response(
    scan: Scan,
    *,
    model: str = "fitted",
    shells: Sequence[float] | None = None,
    tissues: bool = False,
) -> Responses:
    """Estimate the single-fibre response, and with `tissues` those of grey matter and CSF.

    `model` "fitted" gives each shell a free profile without the Rician floor; "tensor" is the
    paper's rule. `shells` limits the b-values used. Tissues need three b-values, b=0 included.
    """
    if model not in ("fitted", "tensor"):
        raise InputError(f"The response model is {model!r}; use 'fitted' or 'tensor'.")
    scan = scan.select_volumes(selection.chosen_volumes(scan, shells))
    selection.check_protocol(scan)
    if tissues:
        selection.check_tissues_possible(scan.gradients, scan.name)
    survey = Survey(scan.select_voxels(selection.usable_voxels(scan)))
    return survey.completed(None, model, tissues)


class Survey:
    """What is measured over all the usable voxels of a scan, each thing once and on demand."""

    def __init__(self, scan: Scan, sigma: np.ndarray | None = None) -> None:
        self._scan = scan
        self._given_sigma = sigma

    @cached_property
    def sigma(self) -> np.ndarray:
        return estimate_noise(self._scan) if self._given_sigma is None else self._given_sigma

    @cached_property
    def floors(self) -> np.ndarray:
        """The σ behind each voxel's Rician floor: zero for real-valued data."""
        return self.sigma * is_magnitude(self._scan)

    @cached_property
    def _tensors(self) -> Tensors:
        return fit_tensors(self._scan, pooled=True)

    def completed(self, given: Responses | None, model: str, tissues: bool) -> Responses:
        """The `given` responses, already matched to the scan, with all that is missing added."""
        wm = self._fibre_response(model) if given is None else given.wm
        if np.isnan(wm.s0):
            wm = _with_s0(wm, single_fibre_s0(self._scan, self._tensors, wm))
        if not tissues:
            return Responses(wm)
        gm, csf = (None, None) if given is None else (given.gm, given.csf)
        if gm is None or csf is None:
            own_gm, own_csf = tissue_responses(self._scan, self._tensors, self.floors, wm.s0)
            gm, csf = gm or own_gm, csf or own_csf
        return Responses(wm, gm, csf)

    def _fibre_response(self, model: str) -> Response:
        if model == "tensor":
            return tensor_rule_response(self._scan, self._tensors)
        return fitted_response(self._scan, self._tensors, self.sigma, self.floors)


def matched(scan: Scan, volumes: np.ndarray, given: Responses) -> tuple[Scan, Responses]:
    """The scan's chosen `volumes` less any strays, and the responses with a row for each shell."""
    table = scan.gradients
    used = table.select(volumes).shells
    wm, gm, csf = (
        response and matching.labelled(response, table.shells, used)
        for response in (given.wm, given.gm, given.csf)
    )
    assert wm is not None
    rare = np.bincount(table.shell_of) < _FEWEST_SHELL_VOLUMES
    strays = volumes & ~table.is_b0 & (rare & ~matching.covers(wm, table.shells))[table.shell_of]
    if strays.any():
        log.warning(
            "%s: volumes %s (counted from 0; b = %s) are in no shell of %s and are left out.",
            scan.name,
            ", ".join(map(str, np.flatnonzero(strays))),
            matching.listing(table.b_values[strays]),
            wm.name,
        )
    scan = scan.select_volumes(volumes & ~strays)
    selection.check_protocol(scan)
    shells = scan.gradients.shells
    responses = Responses(
        matching.on_shells(wm, shells), *(r and matching.on_shells(r, shells) for r in (gm, csf))
    )
    _check_plausible(responses)
    return scan, responses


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


def _with_s0(response: Response, s0: float) -> Response:
    coefficients = response.coefficients.copy()
    coefficients[0, 0] = s0 * np.sqrt(4 * np.pi)
    return replace(response, coefficients=coefficients)
