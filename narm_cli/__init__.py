"""Spatially adaptive fibre orientation distributions from diffusion MRI.

The names in `__all__` are the public API. They are imported on first use, so that the command
line starts without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from narm_cli.version import VERSION as __version__

_NAMES_BY_MODULE = {
    "errors": ("InputError", "NarmError", "OutputError"),
    "estimators.confidence": ("Confidence",),
    "estimators.fitting": ("fit",),
    "estimators.options": ("FitOptions",),
    "estimators.peaks": ("find_peaks",),
    "calibration.gradient_check": ("GradientCheck",),
    "calibration.examination": ("check_gradients",),
    "io.arrays": ("scan_from_arrays",),
    "jobs.report": ("save_report",),
    "calibration.calibrate": ("estimate_response",),
    "estimators.result": ("FitResult", "Status"),
    "evaluation.comparison": ("Comparison", "compare"),
    "io.results.bedpostx": ("save_bedpostx",),
    "io.results.confidence": ("save_confidence",),
    "io.results.fods": ("load_fod", "save_fod"),
    "io.results.peaks": ("load_peaks", "save_peaks"),
    "io.tables.responses": ("load_responses", "save_response"),
    "io.scans": ("load_scan",),
    "model.fod": ("Fod", "Peaks"),
    "model.gradients": ("GradientTable",),
    "model.response": ("Response", "Responses"),
    "model.scan": ("Scan",),
    "model.voxels": ("Voxels",),
    "runtime.threads": ("set_threads",),
}

__all__ = [
    "Comparison", "Confidence", "FitOptions", "FitResult", "Fod", "GradientCheck", "GradientTable",
    "InputError", "NarmError", "OutputError", "Peaks", "Response", "Responses", "Scan", "Status",
    "Voxels", "__version__", "check_gradients", "compare", "estimate_response", "find_peaks", "fit",
    "load_fod", "load_peaks", "load_responses", "load_scan", "save_bedpostx", "save_confidence",
    "save_fod", "save_peaks", "save_report", "save_response", "scan_from_arrays", "set_threads",
]  # fmt: skip

if TYPE_CHECKING:
    from narm_cli.calibration.calibrate import estimate_response
    from narm_cli.calibration.examination import check_gradients
    from narm_cli.calibration.gradient_check import GradientCheck
    from narm_cli.errors import InputError, NarmError, OutputError
    from narm_cli.estimators.confidence import Confidence
    from narm_cli.estimators.fitting import fit
    from narm_cli.estimators.options import FitOptions
    from narm_cli.estimators.peaks import find_peaks
    from narm_cli.estimators.result import FitResult, Status
    from narm_cli.evaluation.comparison import Comparison, compare
    from narm_cli.io.arrays import scan_from_arrays
    from narm_cli.io.results.bedpostx import save_bedpostx
    from narm_cli.io.results.confidence import save_confidence
    from narm_cli.io.results.fods import load_fod, save_fod
    from narm_cli.io.results.peaks import load_peaks, save_peaks
    from narm_cli.io.scans import load_scan
    from narm_cli.io.tables.responses import load_responses, save_response
    from narm_cli.jobs.report import save_report
    from narm_cli.model.fod import Fod, Peaks
    from narm_cli.model.gradients import GradientTable
    from narm_cli.model.response import Response, Responses
    from narm_cli.model.scan import Scan
    from narm_cli.model.voxels import Voxels
    from narm_cli.runtime.threads import set_threads
else:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
