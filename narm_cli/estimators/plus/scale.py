"""The b=0 signal that narm-plus divides an FOD by.

The measured one rests on a few volumes, and Gibbs ringing, pulsation or motion can take it next to
zero. The fitted one follows it wherever some mixture of the tissues can, but is never less than the
tissues need for the weighted signal. So no voxel holds more than a full voxel's fibres.
"""

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.runtime.messages import counted, note

# A measured b=0 signal is dark under this share of the fitted one, if noise cannot explain the gap.
_DARK, _STANDARD_ERRORS = 0.5, 5


def fitted_b0(inputs: FitInputs, coefficients: np.ndarray) -> np.ndarray:
    """Each voxel's, over the response's. In a voxel that is all noise, σ stands in."""
    design = inputs.design
    of_b0 = design.synthesis.T[inputs.scan.gradients.is_b0][0]
    of_tissues = (of_b0 @ design.matrix(0)).astype(np.float32)
    return np.maximum(coefficients[:, [0, -2, -1]] @ of_tissues, inputs.sigma / inputs.s0)


def tell_dark_b0(inputs: FitInputs, fitted: np.ndarray) -> None:
    """Note the voxels whose measured b=0 signal is far under the `fitted_b0`."""
    limits = np.minimum(
        _DARK * inputs.s0 * fitted, inputs.s0 * fitted - _STANDARD_ERRORS * inputs.sigma
    )
    if count := int(np.sum(inputs.scan.b0() < limits)):
        note(
            "%s: in %s the b=0 signal is under half of what the weighted signal implies, as from "
            "Gibbs ringing or motion. FODs are divided by the fitted b=0 signal, so they are not "
            "inflated there.",
            inputs.scan.name,
            counted(count, "voxel"),
        )
