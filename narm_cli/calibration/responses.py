"""The responses for a fit: those that were given, and estimates of all that is missing."""

from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.fibre_response import fitted_response, single_fibre_s0
from narm_cli.calibration.noise import Noise
from narm_cli.calibration.tensor_rule import tensor_rule_response
from narm_cli.calibration.tensors import Tensors
from narm_cli.calibration.tissue_response import tissue_responses
from narm_cli.model.response import Response, Responses
from narm_cli.model.scan import Scan


@dataclass(frozen=True)
class ResponseRequest:
    """The responses `given`, and how to estimate the rest: the fibre's `model`, and whether grey
    matter and CSF are wanted."""

    given: Responses | None = None
    model: str = "fitted"
    tissues: bool = True


def completed(request: ResponseRequest, scan: Scan, tensors: Tensors, noise: Noise) -> Responses:
    """The given responses, already matched to the scan, with all that is missing added."""
    given = request.given
    if given is not None:
        wm = given.wm
    elif request.model == "tensor":
        wm = tensor_rule_response(scan, tensors)
    else:
        wm = fitted_response(scan, tensors, noise.sigma, noise.floors)
    if np.isnan(wm.s0):
        wm = _with_s0(wm, single_fibre_s0(scan, tensors, wm))
    if not request.tissues:
        return Responses(wm)
    gm, csf = (None, None) if given is None else (given.gm, given.csf)
    if gm is None or csf is None:
        own_gm, own_csf = tissue_responses(scan, tensors, noise.floors, wm.s0)
        gm, csf = gm or own_gm, csf or own_csf
    return Responses(wm, gm, csf)


def _with_s0(response: Response, s0: float) -> Response:
    coefficients = response.coefficients.copy()
    coefficients[0, 0] = s0 * np.sqrt(4 * np.pi)
    return replace(response, coefficients=coefficients)
