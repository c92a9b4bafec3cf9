"""Checking a noise level that the user gave against the noise that the scan shows."""

import logging

import numpy as np

from narm_cli.calibration.noise.correlation import SURVEYED_VOXELS, Coordinates
from narm_cli.calibration.noise.denoising import Denoising
from narm_cli.calibration.noise.plateau import least_sigma
from narm_cli.model.lattice import RowFinder
from narm_cli.model.scan import Scan, sample_signals

log = logging.getLogger("narm")

# Sound estimates of one scan's noise agree within this factor, or its square after denoising.
_AGREEMENT = 2.0
# Anatomy makes neighbours differ at SH order 2 by up to this many times the noise. Beyond that,
# the noise was measured in orders that preprocessing has emptied.
_MOST_ROUGHNESS = 10.0


def plausible_range(
    measured: float, found: Coordinates | None, denoising: Denoising
) -> tuple[float, float]:
    """The least and the most median σ that fit the `measured` one. A scan that is too small for
    its coordinates to be `found` allows any."""
    if found is None:
        return 0, np.inf
    rows = np.arange(0, len(found.places), len(found.places) // SURVEYED_VOXELS + 1)
    faces = RowFinder(found.places, 1).faces(rows)
    gaps = (found.degree2[faces] - found.degree2[rows, None])[faces >= 0]
    roughness = found.unit * np.sqrt(np.median(np.mean(gaps**2, axis=1)) / 2) if len(gaps) else 0
    if roughness > _MOST_ROUGHNESS * measured:
        return measured / _AGREEMENT, float(_AGREEMENT * roughness)
    factor = _AGREEMENT ** (1 + denoising.evidence)
    return measured / factor, measured * factor


def questioned(
    sigma: np.ndarray, scan: Scan, magnitude: bool, plausible: tuple[float, float]
) -> tuple[np.ndarray, bool]:
    """The given `sigma` as narm can use it, and whether it can be a Rician floor's. Warns if it is
    not in the `plausible` range."""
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
    elif not plausible[0] <= median <= plausible[1]:
        log.warning(
            "%s: --sigma is %.3g in the median voxel, but the scan's own noise suggests %.3g to "
            "%.3g. Was the scan scaled, resampled or denoised after that level was measured? "
            "Leave out --sigma to have it estimated.",
            scan.name,
            median,
            *plausible,
        )
    return np.maximum(sigma, np.float32(least)), magnitude
