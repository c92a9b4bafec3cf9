"""The paper's single-fibre response, from DIPY's tensors."""

from dataclasses import replace

import numpy as np

from narm_cli.calibration.responses import voxels as fibre_voxels
from narm_cli.calibration.responses.voxels import Ranking
from narm_cli.calibration.tensors import LEAST_ATTENUATION, Tensors
from narm_cli.model.gradients import FEWEST_DIRECTIONS, GradientTable
from narm_cli.model.response import Response, tensor_response

_MOST_BEST_RANKED = 300


def tensor_rule_response(ranking: Ranking) -> Response:
    """The paper's response: the median tensor of the voxels with FA > 0.8 and a round profile.

    Tissue does not decay as one tensor, so each shell that can determine its own gets its own.
    """
    scan = ranking.scan
    rows, tensors, qualifies = ranking.candidates(_dipy_tensors)
    chosen = np.flatnonzero(qualifies)
    if len(chosen) < fibre_voxels.ENOUGH_VOXELS:
        chosen = np.arange(len(rows))[: min(ranking.best_count, _MOST_BEST_RANKED)]
    fibre_voxels.say_if_few_qualify(scan, qualifies, len(chosen))
    signal, table = scan.signal[rows[chosen]], scan.gradients
    s0 = float(np.median(signal[:, table.is_b0].mean(axis=1)))
    overall = tensors.typical(chosen)
    response = tensor_response(overall, s0, table.shells)
    for shell in range(1, len(table.shells)):
        volumes = table.is_b0 | (table.shell_of == shell)
        own = table.select(volumes)
        if own.distinct_directions >= FEWEST_DIRECTIONS:
            eigenvalues = _dipy_tensors(signal[:, volumes], own).typical()
            response.coefficients[shell] = tensor_response(
                eigenvalues, s0, own.shells
            ).coefficients[1]
    return replace(response, voxel_count=len(signal))


def _dipy_tensors(signal: np.ndarray, table: GradientTable) -> Tensors:
    """Weighted least-squares tensors."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    attenuation = signal / signal[:, table.is_b0].mean(axis=1, keepdims=True, dtype=np.float64)
    gradients = gradient_table(table.b_values, bvecs=table.directions)
    fitted = TensorModel(gradients, min_signal=LEAST_ATTENUATION).fit(attenuation)
    return Tensors(fitted.evals, fitted.evecs[:, :, 0])
