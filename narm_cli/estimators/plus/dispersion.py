"""How much broader the scan's usual single fibre is than its response.

The response comes from the sharpest voxels. Most real fibres fan out more, and a sharp FOD would
split such a fan into lobes wherever the noise puts them.
"""

import numpy as np

from narm_cli.calibration.calibrate import Calibration
from narm_cli.model.design import Design
from narm_cli.sphere import harmonics

_MOST_VOXELS = 3000
# Less than this fades out: it is half of what the sharpest lobe of degree 14 has already.
_LEAST_SPREAD = 0.008
# Broader lobes than this would merge crossings that the data can part.
_LEAST_RATIO = 0.6
# A brain's best hundredth of tensors are flatter than a line by about 0.1, and a crossing of 45°
# is by 0.17. If even the best voxels hold crossings, those must not be taken for fans.
_CROSSING = (0.12, 0.17)


def dispersion(calibration: Calibration, design: Design) -> float:
    """The t for which exp(−t·l(l+1)) takes a spike to the usual lobe.

    That is the mean lobe of the voxels whose tensors rank from 5 to 10% by linearity. t is read
    from its degree 4 over its degree 2, and lowered by what noise could have made of that.
    """
    if design.lmax < 4:
        return 0.0
    scan, tensors = calibration.scan, calibration.tensors
    b0, values = scan.b0(), tensors.eigenvalues
    rows = np.flatnonzero((values[:, 2] > 0) & (b0 > np.median(b0) / 2))
    rows = rows[np.argsort(values[rows, 1] / values[rows, 0], kind="stable")]
    along, second, third = values[rows[: len(rows) // 100 + 1]].T
    rows = rows[len(rows) // 20 : len(rows) // 10]
    rows = rows[:: len(rows) // _MOST_VOXELS + 1]
    if len(rows) < 10:
        return 0.0
    first, degrees = design.shell_count, harmonics.degrees(design.lmax)
    spikes = harmonics.basis(tensors.axes[rows], design.lmax)
    patterns = np.stack([(spikes * (degrees == n)) @ design.fibres[first:].T for n in (2, 4)], 2)
    heights = np.linalg.pinv(patterns) @ (scan.signal[rows] @ design.basis[:, first:])[:, :, None]
    two, four = heights[:, :, 0].T
    if two.mean() <= 0:
        return 0.0
    ratio = (four.mean() + 2 * four.std() / np.sqrt(len(rows))) / two.mean()
    spread = np.log(1 / np.clip(ratio, _LEAST_RATIO, 1)) / (4 * 5 - 2 * 3)
    flatness = np.median((second - third) / np.maximum(along - third, 1e-30))
    spread *= np.interp(flatness, _CROSSING, (1, 0))
    return float(spread**3 / (spread**2 + _LEAST_SPREAD**2))
