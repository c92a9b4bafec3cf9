"""narm-plus: pool the signals as far as the noise calls for, then deconvolve once."""

import numpy as np

from narm_cli.estimators.inputs import FitInputs, VoxelFits
from narm_cli.estimators.plus.deconvolution import Deconvolution, Deconvolver
from narm_cli.estimators.plus.pooling import Pooling, pool
from narm_cli.runtime.rows import for_rows
from narm_cli.smoothing.estimates import Pooled

_CHUNK = 1024
# Weights that depend on the data leave a little more noise than Σw² says.
_ISOTROPY_MARGIN = 1.1


def narm_plus(
    inputs: FitInputs, pooling: Pooling | None = None, deconvolution: Deconvolution | None = None
) -> VoxelFits:
    """Signals are pooled in raw units, where the noise is white, and divided by b=0 last."""
    pooling = pooling or Pooling()
    radii = inputs.options.radii(pooling.steps, pooling.rate)
    deconvolver = Deconvolver(inputs, deconvolution or Deconvolution())
    data, _ = inputs.observations(np.full(len(inputs.sigma), inputs.s0, np.float32))
    pooled, signals = pool(inputs, data, radii, pooling)
    # In a voxel that is all noise, b=0 may be next to nothing.
    scales = np.float32(inputs.s0) / np.maximum(inputs.scales, inputs.sigma)

    def fit(rows: np.ndarray, pooled: Pooled, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, noise = deconvolver.scores, np.sqrt(pooled.variances[rows])
        isotropic = scores.are_noise(pooled.signals[rows], _ISOTROPY_MARGIN * noise)
        isotropic &= scores.are_noise(
            data.signals[rows], _ISOTROPY_MARGIN * np.sqrt(data.variances[rows])
        )
        coefficients, converged = deconvolver.fit(rows, signals[rows], noise, isotropic)
        return coefficients * scales[rows, None], converged

    coefficients = np.empty((len(scales), deconvolver.width), np.float32)
    converged = np.empty(len(scales), bool)

    def work(rows: np.ndarray) -> None:
        coefficients[rows], converged[rows] = fit(rows, pooled, signals)

    for_rows(np.arange(len(scales)), _CHUNK, work, "fitting FODs")
    return VoxelFits(
        coefficients,
        converged,
        pooled.neighbours,
        {"radii": [round(radius, 4) for radius in radii], "gamma": inputs.options.gamma},
        lambda rows: fit(rows, data, data.signals)[0],
    )
