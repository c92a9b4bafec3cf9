"""How much broader the scan's usual single fibre is than its response.

The response comes from the sharpest voxels. Most real fibres fan out more, and a sharp FOD would
split such a fan into lobes wherever the noise puts them.
"""

import numpy as np

from narm_cli.calibration.calibrate import Calibration
from narm_cli.calibration.responses.voxels import Ranking
from narm_cli.model.design import Design
from narm_cli.sphere import grids, harmonics

_MOST_VOXELS = 3000
# It fades out over this range, under the 0.015 that the sharpest lobe of degree 14 has already.
_LEAST_SPREAD = (0.006, 0.012)
# Broader lobes than this would merge crossings that the data can part.
_LEAST_RATIO = 0.6
# Crossings must not be taken for fans. In a brain the best hundredth of the tensors are flatter
# than a line by about 0.1, and the usual ones by 0.2. Crossings of 45° and 60° have 0.17 and 0.33.
_BEST_CROSS, _USUAL_CROSS = (0.12, 0.17), (0.26, 0.32)


def dispersion(calibration: Calibration, design: Design, pooled: np.ndarray) -> float:
    """The t for which exp(−t·l(l+1)) takes a spike to the usual lobe.

    That is the mean lobe of the voxels whose tensors rank in the second eighth by linearity, among
    those with a quarter of the best ones'. t is read from its degree 4 over its degree 2, and
    lowered by what noise could have made of that. The axes are those of the `pooled` signals.
    """
    if design.lmax < 4:
        return 0.0
    scan, tensors = calibration.scan, calibration.tensors
    rows = np.flatnonzero(Ranking(scan, tensors).plausible & (tensors.eigenvalues[:, 2] > 0))
    along, second, third = tensors.eigenvalues[rows].T
    order = np.argsort(second / along, kind="stable")
    linearity, flatness = 1 - second / along, (second - third) / np.maximum(along - third, 1e-30)
    best = order[: len(order) // 100 + 1]
    white = np.sum(linearity > np.median(linearity[best]) / 4) if len(rows) else 0
    usual = order[white // 8 : white // 4]
    rows = rows[usual]
    rows = rows[:: len(rows) // _MOST_VOXELS + 1]
    if len(rows) < 10:
        return 0.0
    first, degrees = design.shell_count, harmonics.degrees(design.lmax)
    spikes = harmonics.basis(_main_axes(pooled[rows], design), design.lmax)
    patterns = np.stack([(spikes * (degrees == n)) @ design.fibres[first:].T for n in (2, 4)], 2)
    heights = (
        np.linalg.pinv(patterns) @ (scan.signal[rows] @ design.analysis[:, first:])[:, :, None]
    )
    degree2, degree4 = heights[:, :, 0].T
    degree2, degree4 = degree2[degree2 > 0], degree4[degree2 > 0]
    if len(degree2) < 10:
        return 0.0
    # Two standard errors above the median, which a minority of crossings does not move far.
    ratio = np.quantile(degree4 / degree2, 0.5 + 1 / np.sqrt(len(degree2)))
    spread = np.log(1 / np.clip(ratio, _LEAST_RATIO, 1)) / (4 * 5 - 2 * 3)
    for own, limits in ((best, _BEST_CROSS), (usual, _USUAL_CROSS)):
        spread *= np.interp(np.median(flatness[own]), limits, (1, 0))
    return float(spread * np.interp(spread, _LEAST_SPREAD, (0, 1)))


def _main_axes(signals: np.ndarray, design: Design) -> np.ndarray:
    """Where the FOD's degree 2 is largest."""
    degree2 = signals[:, design.bands[1]] @ np.linalg.pinv(design.fibres[design.bands[1], 1:6]).T
    axes = grids.icosphere(1)
    squares = (axes[:, :, None] * axes[:, None, :]).reshape(-1, 9)
    to_tensor = np.linalg.lstsq(squares, harmonics.basis(axes, 2)[:, 1:], rcond=1e-8)[0]
    return np.linalg.eigh((degree2 @ to_tensor.T).reshape(-1, 3, 3))[1][:, :, -1]
