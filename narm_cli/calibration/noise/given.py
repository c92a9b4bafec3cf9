"""Checking a noise level that the user gave against the noise that the scan shows."""

import logging

import numpy as np

from narm_cli.calibration.noise.marchenko_pastur import least_sigma
from narm_cli.model.scan import Scan, sample_signals

log = logging.getLogger("narm")

# Sound estimates of one scan's noise agree within this factor, or its square after denoising.
_AGREEMENT = 2.0


def checked_sigma(
    sigma: np.ndarray, scan: Scan, magnitude: bool, measured: float | None, cleared: float
) -> tuple[np.ndarray, bool]:
    """The given `sigma` as narm can use it, and whether it can be a Rician floor's. Warns if it is
    far from the `measured` one, which is less sure the more a denoiser has `cleared`."""
    median, least = float(np.median(sigma)), least_sigma(scan)
    weighted = float(np.median(sample_signals(scan)[:, ~scan.gradients.is_b0].mean(axis=1)))
    if magnitude and median > weighted:
        log.warning(
            "%s: --sigma is above the mean weighted signal, %.3g, which no magnitude's noise can "
            "be. Check its units. The Rician floor is left in.",
            scan.name,
            weighted,
        )
        magnitude = False
    elif sigma.min() < least:
        log.warning("%s: --sigma is raised to %.3g, the least that narm can use.", scan.name, least)
    elif measured and abs(np.log(median / measured)) > (1 + cleared) * np.log(_AGREEMENT):
        log.warning(
            "%s: --sigma is %.3g in the median voxel, but the scan's own noise suggests %.3g. "
            "Was the scan scaled, resampled or denoised after that level was measured? "
            "Leave out --sigma to have it estimated.",
            scan.name,
            median,
            measured,
        )
    return np.maximum(sigma, np.float32(least)), magnitude
