"""Volumes whose brightness does not suit their gradients, as when scale factors were lost."""

import logging

import numpy as np

from narm_cli.model.scan import Scan, sample_signals

log = logging.getLogger("narm")

# From this b-value on, tissue is darker than at b=0 by more than any drift of the scanner.
_CLEARLY_WEIGHTED = 500.0
_LOST_SCALES = (
    "the volumes' scale factors were lost in a conversion; then convert the scan from DICOM again"
)


def warn_if_brighter_than_b0(scan: Scan) -> None:
    """Warn if the brightest volumes are not the ones that the table calls b=0."""
    sample = sample_signals(scan)
    sample = sample[(np.isfinite(sample) & (sample != 0)).all(axis=1)]
    # Each voxel gets one vote, so that a wild one cannot decide.
    brightness = (sample / np.maximum(np.abs(sample).max(axis=1, keepdims=True), 1e-30)).sum(axis=0)
    weighted = brightness[scan.gradients.b_values >= _CLEARLY_WEIGHTED]
    if not len(weighted) or weighted.max() <= brightness[scan.gradients.is_b0].min():
        return
    log.warning(
        "%s: a diffusion-weighted volume is brighter than a b=0 volume. Check that the gradient "
        "table is this scan's, and in the order of its volumes. If it is, %s.",
        scan.name,
        _LOST_SCALES,
    )
