"""Checking a noise level that the user gave against the noise that the scan shows."""

import numpy as np

from narm_cli.calibration.noise.marchenko_pastur import least_sigma
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.runtime.messages import note
from narm_cli.runtime.refusals import refuse

# Sound estimates of one scan's noise agree within this factor, or its square after denoising.
_AGREEMENT = 2.0


def checked_sigma(
    sigma: np.ndarray, scan: Scan, magnitude: bool, measured: float | None, cleared: float
) -> tuple[np.ndarray, bool]:
    """The given `sigma` as narm can use it, and whether it can be a Rician floor's. Refused if
    far from the `measured` one, which is less sure the more a denoiser has `cleared`."""
    median, least = float(np.median(sigma)), least_sigma(scan)
    weighted = float(np.median(sample_signals(scan)[:, ~scan.gradients.is_b0].mean(axis=1)))
    tolerance = (1 + cleared) * np.log(_AGREEMENT)
    if magnitude and median > weighted:
        refuse(
            f"{scan.name}: --sigma is above the mean weighted signal, {weighted:.3g}, which no "
            "magnitude's noise can be. Check its units, or leave it out to have it estimated."
        )
        magnitude = False
    elif measured and abs(np.log(max(median, least) / measured)) > tolerance:
        refuse(
            f"{scan.name}: --sigma is {median:.3g} in the median voxel, but the scan's own noise "
            f"suggests {measured:.3g}. Was the scan scaled, resampled or denoised after that level "
            "was measured? Leave out --sigma to have it estimated."
        )
    elif sigma.min() < least:
        note("%s: --sigma is raised to %.3g, the least that narm can use.", scan.name, least)
    return np.maximum(sigma, np.float32(least)), magnitude
