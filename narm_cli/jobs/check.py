"""What narm makes of a scan without fitting it."""

from typing import Any

import numpy as np

from narm_cli.calibration.gradient_check import check_gradients
from narm_cli.calibration.noise import estimate_noise
from narm_cli.io.results.sidecar_fields import scan_record
from narm_cli.io.scans import ScanFiles
from narm_cli.runtime.messages import recorded_warnings


def check_scan(files: ScanFiles) -> dict[str, Any]:
    """The facts that `narm check --json` prints."""
    with recorded_warnings() as warnings:
        scan = files.load()
        check = check_gradients(scan)
    sigma = float(np.median(estimate_noise(scan)))
    return {
        **scan_record(scan),
        "lmax": scan.gradients.supported_degree,
        "sigma": sigma,
        "snr": float(np.median(scan.b0()[scan.usable()])) / sigma,
        "gradient_check": check,
        "warnings": warnings,
    }
