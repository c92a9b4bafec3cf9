"""What every scan goes through as it is read: blank volumes and the background are left out."""

import logging

import numpy as np

from narm_cli.calibration.brain_mask import brain_voxels
from narm_cli.calibration.brightness import warn_if_brighter_than_b0
from narm_cli.calibration.noise.measure import clear_of_noise
from narm_cli.calibration.selection import require_enough, usable_voxels, warn_if_few_directions
from narm_cli.errors import InputError
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.runtime.messages import advice

log = logging.getLogger("narm")

# So many voxels are not all zero in one volume by chance.
_ENOUGH_VOXELS = 50


def admitted(scan: Scan, mask: str | None, *, auto_mask: bool = False) -> Scan:
    """The part of a freshly read scan that is worth fitting. Its signal may be overwritten.

    `mask` is the name of its mask, if any. Without one, `auto_mask` keeps only the brain.
    """
    scan = _without_blank_volumes(scan)
    warn_if_few_directions(scan.gradients, scan.name)
    if not scan.gradients.has_shells:
        log.info("%s has no shells, so its responses are smooth functions of b", scan.name)
    usable = usable_voxels(scan, mask)
    if auto_mask and not mask:
        scan = scan.masked(brain_voxels(scan))
        log.info("using a brain mask of %d voxels, made from the scan", len(scan.signal))
        usable_voxels(scan, "the automatic mask")
    elif not mask:
        scan = _foreground(scan, usable)
    warn_if_brighter_than_b0(scan)
    return scan


def _without_blank_volumes(scan: Scan) -> Scan:
    """Leave out volumes that are zero or NaN throughout, as a failed reconstruction leaves them."""
    has_signal = np.abs(sample_signals(scan)) > 0
    if has_signal.any(axis=1).sum() < _ENOUGH_VOXELS:
        return scan
    blank = ~has_signal.any(axis=0)
    # The sample only names suspects: it may all lie in an edge slice that `eddy` has zeroed.
    blank[blank] = [not (np.abs(scan.signal[:, k]) > 0).any() for k in np.flatnonzero(blank)]
    if blank.any():
        log.warning(
            "%s: leaving out volume %s (counting from 0), which holds no signal.",
            scan.name,
            ", ".join(map(str, scan.gradients.volume_numbers[blank])),
        )
        require_enough(scan.gradients.select(~blank), scan.name)
    return scan.select_volumes(~blank)


def _foreground(scan: Scan, usable: np.ndarray) -> Scan:
    clear = clear_of_noise(scan)
    if not clear.any():
        raise InputError(
            f"No voxel of {scan.name} stands clear of the noise. "
            + advice("Give a --mask.", in_study="Put a brain mask beside it.")
        )
    # A voxel with a NaN may yet be repaired, and is judged by the b=0 values that it has.
    doubtful = np.flatnonzero(~usable)
    doubtful = doubtful[np.isnan(scan.signal[doubtful]).any(axis=1)]
    b0 = np.fmax.reduce(scan.signal[np.ix_(doubtful, scan.gradients.is_b0)], axis=1)
    known = scan.b0()[clear]
    # Where the background is all noise, the faintest voxel that was kept lies far above it.
    clear[doubtful] = b0 >= min(known.min(), 0.5 * float(np.median(known)))
    log.info("no mask given: using the %d voxels that stand clear of the noise", clear.sum())
    return scan.masked(clear)
