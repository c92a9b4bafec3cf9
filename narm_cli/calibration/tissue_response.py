"""Estimating the isotropic responses of grey matter and CSF from a scan."""

import logging

import numpy as np

from narm_cli.calibration.tensors import Tensors
from narm_cli.model import rician
from narm_cli.model.response import Response, tensor_response
from narm_cli.model.scan import Scan

log = logging.getLogger("narm")

# Diffusivities in mm²/s: cortex, water at body temperature, and the line drawn between them.
_GREY_MATTER = 0.8e-3
_FREE_WATER = 3.0e-3
_FLUID_FROM = 1.6e-3

_MOST_FA = 0.2
_FEWEST_VOXELS = 10


def tissue_responses(
    scan: Scan, pooled: Tensors, floors: np.ndarray, s0: float
) -> tuple[Response, Response]:
    """The responses of grey matter and CSF, without the Rician floor of σ = `floors`.

    A tissue that the scan lacks gets a nominal response of height `s0`, which the fit is free
    to leave unused.
    """
    diffusivity, b0 = pooled.mean_diffusivity, scan.b0()
    isotropic = (pooled.fa < _MOST_FA) & (diffusivity > 0) & (b0 > 0.25 * np.median(b0))
    grey = np.flatnonzero(isotropic & (diffusivity < _FLUID_FROM))
    # A three-way crossing has a low FA too, but its signal varies with the direction.
    grey = _between(grey, _variation(scan, grey), 0, 50)
    # Partial volume with CSF raises the diffusivity, and that with tissue lowers CSF's.
    grey = _between(grey, diffusivity[grey], 10, 60)
    fluid = np.flatnonzero(isotropic & (diffusivity >= _FLUID_FROM))
    fluid = _between(fluid, diffusivity[fluid], 75, 100)

    def response(rows: np.ndarray, tissue: str, nominal: float) -> Response:
        if len(rows) >= _FEWEST_VOXELS:
            return _mean_response(scan, rows, float(np.median(floors[rows])))
        log.info(
            "%s has too little %s for a response; using D = %g mm²/s", scan.name, tissue, nominal
        )
        shells = scan.gradients.shells
        return Response(tensor_response((nominal, nominal), s0, shells, 0).coefficients, shells)

    return response(grey, "grey matter", _GREY_MATTER), response(fluid, "CSF", _FREE_WATER)


def _between(rows: np.ndarray, values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The `rows` whose `values` lie between two percentiles."""
    if len(rows) == 0:
        return rows
    lowest, highest = np.percentile(values, [low, high])
    return rows[(values >= lowest) & (values <= highest)]


def _variation(scan: Scan, rows: np.ndarray) -> np.ndarray:
    """The signal's squared deviation from its shell's mean, summed over all weighted volumes."""
    total = np.zeros(len(rows))
    for shell in range(1, len(scan.gradients.shells)):
        signal = scan.signal[np.ix_(rows, scan.gradients.shell_of == shell)]
        total += signal.var(axis=1) * signal.shape[1]
    return total


def _mean_response(scan: Scan, rows: np.ndarray, sigma: float) -> Response:
    shell_of = scan.gradients.shell_of
    means = np.bincount(shell_of, scan.signal[rows].mean(0, np.float64)) / np.bincount(shell_of)
    if sigma > 0:
        means = sigma * rician.signal_of(means / sigma)
    return Response(
        np.sqrt(4 * np.pi) * means[:, None], scan.gradients.shells, voxel_count=len(rows)
    )
