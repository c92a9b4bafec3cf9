"""What narm makes of a scan without fitting it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from narm_cli.calibration.calibrate import calibrate
from narm_cli.calibration.noise.description import describe_noise
from narm_cli.calibration.responses.request import ResponseRequest
from narm_cli.estimators.methods import BY_NAME
from narm_cli.estimators.options import FitOptions
from narm_cli.io.results.sidecar_fields import scan_record
from narm_cli.io.scans import ScanFiles
from narm_cli.runtime.messages import recorded_warnings
from narm_cli.runtime.refusals import tolerating


def check_scan(
    files: ScanFiles, exclude_volumes: Sequence[int] = ()
) -> tuple[dict[str, Any], list[str]]:
    """The facts that `narm check --json` prints, and the reasons why a fit would be refused."""
    with recorded_warnings() as warnings, tolerating() as refusals:
        scan = files.load(exclude_volumes)
        found = calibrate(scan.widened()[0], ResponseRequest())
    sigma, record = float(np.median(found.noise.sigma)), found.noise.record()
    return {
        **scan_record(scan),
        "lmax": BY_NAME[FitOptions.method].lmax,
        "sigma": sigma,
        "snr": float(np.median(found.scan.b0())) / sigma,
        "noise": record | {"message": describe_noise(record) or "No sign of any in the noise."},
        "gradient_check": found.gradient_check,
        "alignment": found.alignment,
        "repairs": found.repairs,
        "warnings": warnings,
    }, refusals
