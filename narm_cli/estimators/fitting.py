"""`fit`: from a scan to FODs by one of the named methods."""

import logging
from collections.abc import Callable

import numpy as np

from narm_cli.errors import InputError
from narm_cli.estimators import published, selection
from narm_cli.estimators.options import FitOptions
from narm_cli.estimators.plus import narm_plus
from narm_cli.estimators.responses import Survey, matched
from narm_cli.estimators.result import FitResult, Status
from narm_cli.estimators.sn_lasso import sn_lasso
from narm_cli.estimators.task import Outcome, Task
from narm_cli.model.design import build_design
from narm_cli.model.fod import Fod
from narm_cli.model.matching import listing
from narm_cli.model.response import Responses
from narm_cli.model.scan import Scan
from narm_cli.sphere import harmonics

log = logging.getLogger("narm")

_METHODS: dict[str, Callable[[Task], Outcome]] = {
    "narm-plus": narm_plus,
    "sn-lasso": sn_lasso,
    "pmarm": published.pmarm,
    "narm-ot-1": published.narm,
    "narm-ot": published.narm,
    "narm-h": published.narm,
}
# Needlets and non-negativity carry the FOD beyond the data's degree: (by how much, up to what).
_PLUS_DEGREES = (6, 14)
_PUBLISHED_DEGREES = (4, 12)


def fit(
    scan: Scan, responses: Responses | None = None, options: FitOptions | None = None
) -> FitResult:
    """Estimate the FOD of every voxel of `scan`.

    Responses that are needed and not given are estimated from the scan. Voxels whose signal is
    not finite or has no positive b=0 are skipped, and never serve as neighbours.

    Raises:
        InputError: If the scan, the responses and the options do not suit each other.
    """
    options = options or FitOptions()
    return fit_by(_METHODS[options.method], scan, responses, options)


def fit_by(
    method: Callable[[Task], Outcome], scan: Scan, responses: Responses | None, options: FitOptions
) -> FitResult:
    """`fit`, with `method` standing in for the one that `options` names."""
    volumes = selection.chosen_volumes(scan, options.shells)
    if responses is None:
        scan = scan.select_volumes(volumes)
        selection.check_protocol(scan)
    else:
        scan, responses = matched(scan, volumes, responses)
    tissues = _fits_tissues(scan, responses, options)
    usable = selection.usable_voxels(scan)
    fitted = scan.select_voxels(usable)

    survey = Survey(fitted, _given_sigma(options, usable))
    model = "fitted" if options.method == "narm-plus" else "tensor"
    responses = survey.completed(responses, model, tissues)
    lmax, fod_lmax = _degrees(scan, options)
    design = build_design(scan.gradients, responses, lmax, per_b0=options.normalise == "b0")
    task = Task(fitted, design, survey.sigma, survey.floors, responses.wm.s0, fod_lmax, options)
    log.info(
        "%s on %d voxels: b = %s, data degree %d, FOD degree %d, median σ %.4g",
        options.method,
        len(task.sigma),
        listing(scan.gradients.shells),
        lmax,
        fod_lmax,
        np.median(task.sigma),
    )
    result = _result(scan, usable, responses, task, method(task))
    _log_status(scan, result.status)
    return result


def _degrees(scan: Scan, options: FitOptions) -> tuple[int, int]:
    """The degrees of the data term and of the FOD."""
    extra, highest = _PLUS_DEGREES if options.method == "narm-plus" else _PUBLISHED_DEGREES
    lmax = options.lmax or min(scan.gradients.supported_degree, options.fod_lmax or highest)
    return lmax, options.fod_lmax or min(lmax + extra, highest)


def _fits_tissues(scan: Scan, responses: Responses | None, options: FitOptions) -> bool:
    if responses is None or (responses.gm is None and responses.csf is None):
        enough = len(scan.gradients.shells) >= selection.B_VALUES_FOR_TISSUES
        return enough and options.method == "narm-plus"
    selection.check_tissues_possible(scan.gradients, scan.name)
    if options.method != "narm-plus":
        raise InputError(
            f"{options.method} fits white matter only. Give its response alone, or use narm-plus."
        )
    return True


def _given_sigma(options: FitOptions, usable: np.ndarray) -> np.ndarray | None:
    """The user's σ for the usable voxels. Holes in a map, as at its rim, get its median."""
    if options.sigma is None:
        return None
    if np.shape(options.sigma) not in ((), usable.shape):
        raise InputError(
            f"sigma has the shape {np.shape(options.sigma)}; give a number, or one value for "
            f"each of the scan's {len(usable)} voxels."
        )
    sigma = np.broadcast_to(options.sigma, usable.shape)[usable].astype(np.float32)
    known = np.isfinite(sigma) & (sigma > 0)
    if not known.any():
        raise InputError("--sigma is nowhere positive in the mask. Give this scan's noise map.")
    if not known.all():
        log.warning(
            "The noise map has no positive value in %d voxels; they get its median.", (~known).sum()
        )
        sigma[~known] = np.median(sigma[known])
    return sigma


def _result(
    scan: Scan, usable: np.ndarray, responses: Responses, task: Task, outcome: Outcome
) -> FitResult:
    def everywhere(table: np.ndarray, fill: float = 0) -> np.ndarray:
        if usable.all():
            return table
        full = np.full((len(usable), *table.shape[1:]), fill, table.dtype)
        full[usable] = table
        return full

    failed = ~np.isfinite(outcome.coefficients.sum(axis=1))
    outcome.coefficients[failed] = 0
    status = np.select(
        [failed, ~outcome.converged], [Status.FAILED, Status.UNCONVERGED], Status.FITTED
    )
    coefficients = everywhere(outcome.coefficients)
    count = harmonics.coefficient_count(task.fod_lmax)
    fractions = None
    if responses.gm is not None:
        amounts = coefficients[:, [0, count, count + 1]]
        fractions = np.maximum(amounts, 0) * np.float32(np.sqrt(4 * np.pi))

    own_row, voxelwise = everywhere(np.arange(usable.sum())), outcome.unsmoothed

    def unsmoothed(rows: np.ndarray) -> np.ndarray:
        assert voxelwise is not None
        return voxelwise(own_row[rows])[:, :count] * usable[rows, None]

    options = task.options
    return FitResult(
        fod=Fod(coefficients[:, :count], scan.voxels),
        status=everywhere(status.astype(np.uint8), Status.SKIPPED),
        responses=responses,
        noise=everywhere(task.sigma),
        neighbours=everywhere(outcome.neighbours),
        fractions=fractions,
        parameters={
            "method": options.method,
            "shells": [round(float(b), 1) for b in scan.gradients.shells],
            "lmax": task.design.lmax,
            "fod_lmax": task.fod_lmax,
            "normalise": options.normalise,
            "sigma": "estimated" if options.sigma is None else "given",
            "median_sigma": float(np.median(task.sigma)),
            "lambda": options.penalty,
            "tolerance": task.effort.tolerance,
            **outcome.parameters,
        },
        unsmoothed=None if voxelwise is None else unsmoothed,
    )


def _log_status(scan: Scan, status: np.ndarray) -> None:
    troubles = {
        Status.SKIPPED: "were skipped: their signal is not finite, is absurd, or has no b=0",
        Status.UNCONVERGED: "did not reach the solver's tolerance",
        Status.FAILED: "failed in the solver and were left empty",
    }
    for kind, trouble in troubles.items():
        if count := int(np.sum(status == kind)):
            log.warning("%s: %d of %d voxels %s.", scan.name, count, len(status), trouble)
