"""Everything that is measured from a scan before it is fitted, in one pass and one object."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from narm_cli.calibration import selection
from narm_cli.calibration.gradient_check import GradientCheck, verdict_from
from narm_cli.calibration.noise.description import describe_noise
from narm_cli.calibration.noise.measure import Noise, measure_noise
from narm_cli.calibration.nonlinearity import on_nominal_table
from narm_cli.calibration.repair.mend import repaired, with_noise
from narm_cli.calibration.repair.record import MUCH, Repairs
from narm_cli.calibration.responses.request import ResponseRequest, completed, prepared
from narm_cli.calibration.tensors import Tensors, smoothed_tensors
from narm_cli.errors import InputError
from narm_cli.model.exclusions import volume_numbers
from narm_cli.model.response import Responses
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import counted, note

log = logging.getLogger("narm")

# Denoisers leave over ten times this share of the noise variance at SH order 4.
_LEAST_ORDER_4 = 1e-3


@dataclass(frozen=True, eq=False)
class Calibration:
    """A `scan` cut to the volumes in use and to its `usable` voxels, and what it shows.

    `usable` has one entry for each voxel of the original scan. All other arrays have the rows of
    `scan`. The `tensors` are averaged with their face neighbours'. The signal is repaired,
    unless `repairs` is None, and is that of the nominal gradient table in every voxel.
    `weights` has a factor for each volume that brings its error to `noise.sigma`; None if all
    are alike. Only narm-plus uses them.
    """

    scan: Scan
    usable: np.ndarray
    noise: Noise
    tensors: Tensors
    gradient_check: GradientCheck
    responses: Responses
    repairs: Repairs | None = None
    weights: np.ndarray | None = None


def calibrate(
    scan: Scan,
    request: ResponseRequest,
    *,
    shells: Sequence[float] | None = None,
    exclude_volumes: Sequence[int] = (),
    sigma: float | np.ndarray | None = None,
    repair: bool = True,
) -> Calibration:
    """Measure the scan on the chosen `shells`, taking its noise level from `sigma` if given."""
    scan = scan.select_volumes(selection.not_excluded(scan.gradients, exclude_volumes, scan.name))
    volumes = selection.chosen_volumes(scan, shells)
    scan, request = prepared(request, scan, volumes)
    if len(exclude_volumes) or not volumes.all():
        selection.warn_if_few_directions(scan.gradients, scan.name)
    usable = scan.usable()
    mended, repairs, weights = scan, None, np.ones(len(scan.gradients))
    if repair:
        mended, repairs, weights = repaired(scan, usable)
        if mended is not scan or repairs.outliers:
            log.info("--no-repair turns the repairs off")
    usable = selection.usable_voxels(mended, usable=usable if mended is scan else None)
    scan = mended.select_voxels(usable)

    noise = measure_noise(scan, _given_sigma(sigma, usable))
    if preprocessing := describe_noise(noise.record()):
        log.info("%s: %s", scan.name, preprocessing)
    if noise.levels.order4 < _LEAST_ORDER_4 * noise.levels.order2:
        log.warning(
            "%s holds nothing above SH order 2, not even noise, so crossing fibres cannot be "
            "resolved. Was it rebuilt from a tensor or from harmonics up to order 2? Fit the scan "
            "from before that step.",
            scan.name,
        )
    if noise.weights is not None:
        weights = with_noise(weights, noise.weights, scan.gradients)
    if repairs is not None:
        repairs = repairs.with_weights(scan.gradients.volume_numbers.tolist(), weights.tolist())
    scan = on_nominal_table(scan, noise.floors)
    tensors = smoothed_tensors(scan)
    verdict = verdict_from(scan, tensors)
    responses = completed(request, scan, tensors, noise)
    unequal = weights if (weights != 1).any() else None
    return Calibration(scan, usable, noise, tensors, verdict, responses, repairs, unequal)


def estimate_response(
    scan: Scan,
    *,
    model: str = "fitted",
    shells: Sequence[float] | None = None,
    exclude_volumes: Sequence[int] = (),
    tissues: bool = False,
    repair: bool = True,
) -> Responses:
    """Estimate the single-fibre response, and with `tissues` those of grey matter and CSF.

    `model` "fitted" is pure white matter's signal without the Rician floor; "tensor" is the
    paper's rule. `shells` limits the b-values used. `exclude_volumes` and `repair` are as in
    `FitOptions`.
    """
    if model not in ("fitted", "tensor"):
        raise InputError(f"The response model is {model!r}; use 'fitted' or 'tensor'.")
    request = ResponseRequest(None, model, bool(tissues))
    excluded = volume_numbers(exclude_volumes)
    found = calibrate(scan, request, shells=shells, exclude_volumes=excluded, repair=repair)
    return found.responses


def _given_sigma(given: float | np.ndarray | None, usable: np.ndarray) -> np.ndarray | None:
    """The user's σ for the usable voxels. Holes in a map, as at its rim, get its median."""
    if given is None:
        return None
    if np.shape(given) not in ((), usable.shape):
        raise InputError(
            f"sigma has the shape {np.shape(given)}; give a number, or one value for "
            f"each of the scan's {len(usable)} voxels."
        )
    sigma = np.broadcast_to(given, usable.shape)[usable].astype(np.float32)
    known = np.isfinite(sigma) & (sigma > 0)
    if not known.any():
        raise InputError("--sigma is nowhere positive in the mask. Give this scan's noise map.")
    if not known.all():
        holes = counted(int(np.sum(~known)), "voxel")
        tell = log.warning if np.mean(~known) >= MUCH else note
        tell("The noise map has no positive value in %s, where its median stands in.", holes)
        sigma[~known] = np.median(sigma[known])
    return sigma
