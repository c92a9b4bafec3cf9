"""A fit's tissues as the five volumes of MRtrix3's anatomically constrained tractography (ACT)."""

import numpy as np

from narm_cli.estimators.result import FitResult


def five_tissues(result: FitResult) -> np.ndarray:
    """Cortical grey, deep grey, white matter, CSF and pathology (voxels, 5), which sum to 1.

    A diffusion scan tells neither deep grey matter from cortex nor what is a lesion, so the second
    and the last are zero. So is a voxel that was not fitted.
    """
    responses = result.responses
    assert result.fractions is not None and responses.gm and responses.csf
    signals = result.fractions.astype(np.float64)
    if result.parameters["normalise"] == "none":
        signals *= [responses.wm.s0, responses.gm.s0, responses.csf.s0]
    # CSF is far brighter than tissue. The b=0 signals of the other two responses differ as much by
    # the bias field as by tissue, so those keep their shares of the signal.
    white, grey, fluid = signals.T * [[1], [1], [responses.gm.s0 / responses.csf.s0]]
    volumes = np.column_stack([grey, 0 * grey, white, fluid, 0 * grey])
    totals = volumes.sum(axis=1, keepdims=True)
    return (volumes / np.where(totals > 0, totals, 1)).astype(np.float32)
