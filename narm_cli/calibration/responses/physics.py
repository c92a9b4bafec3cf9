"""Doubtful responses: those that water cannot produce, and those of other shells."""

import numpy as np

from narm_cli.model.response import Response, Responses
from narm_cli.runtime.refusals import refuse

# In mm²/s: free water at body temperature.
FREE_WATER = 3.0e-3
# A mean signal may rise from one shell to the next by this share of b=0, through noise.
_MOST_RISE = 0.05
# Below this b-value, blood flow adds to the decay.
_CLEAR_OF_FLOW = 250.0
# At one b-value, tools and subjects agree on a response's anisotropy within this factor.
_OTHER_SHELL = 1.5


def require_physical(responses: Responses, scan: str) -> None:
    """Refuse a response that decays faster than free water, or rises with b."""
    tissues = {"white matter": responses.wm, "grey matter": responses.gm, "CSF": responses.csf}
    for tissue, response in tissues.items():
        # Fluid pulsates, which does make it decay faster than it diffuses.
        if response and (fault := _rise(response) or (tissue != "CSF" and _haste(response))):
            refuse(
                f"{scan}: the response of {tissue} {fault}, which diffusing water cannot produce. "
                "Check the b-values and the lengths of the vectors, the mask, and any --response."
            )


def require_same_shells(given: Response, own: Response, scan: str) -> None:
    """Refuse a response without b-values whose shape is not that of the scan's `own`."""
    ratios = [r.coefficients[-1, 1] / r.coefficients[-1, 0] for r in (given, own)]
    if not 1 / _OTHER_SHELL < ratios[0] / ratios[1] < _OTHER_SHELL:
        assert own.b_values is not None
        refuse(
            f"{given.name} names no shells, and seems to be for another b-value than the "
            f"{own.b_values[-1]:.0f} of {scan}: its SH order 2 is {-ratios[0]:.2f} of its order 0, "
            f"against {-ratios[1]:.2f} in the scan's fibres. Use a response of this protocol, or "
            "state its b-values in a line such as '# Shells: 0,1000'."
        )


def _rise(response: Response) -> str | None:
    assert response.b_values is not None
    rises = np.diff(response.coefficients[:, 0]) / response.coefficients[0, 0]
    if rises.max() <= _MOST_RISE:
        return None
    lower, higher = response.b_values[np.argmax(rises) :][:2]
    return f"is brighter at b = {higher:.0f} than at b = {lower:.0f}"


def _haste(response: Response) -> str | None:
    assert response.b_values is not None
    means = response.coefficients[:, 0] / response.coefficients[0, 0]
    telling = (response.b_values >= _CLEAR_OF_FLOW) & (means > 0)
    rates = -np.log(means[telling]) / response.b_values[telling]
    fastest = max([*rates[:1], *(response.eigenvalues or ())], default=0)
    # A tenth more is left for the error of an estimate.
    if fastest <= 1.1 * FREE_WATER:
        return None
    return f"has a diffusivity of {1e3 * fastest:.1f} µm²/ms"
