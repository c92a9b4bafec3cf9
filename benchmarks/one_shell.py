"""Three tissues from one shell: narm against SS3T-CSD, on two real scans and an anatomy phantom.

    python -m benchmarks.one_shell

SS3T-CSD is that of the package cs-dmri, after `dwidenoise`, with its own responses. Nothing is
divided by b=0 or normalised.
"""

import logging
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from benchmarks.data import cases
from benchmarks.data.anatomy import HELD_OUT_BRAIN, TUNING_BRAIN, anatomy
from benchmarks.data.cases import Case
from benchmarks.judges import anatomy_trials
from benchmarks.judges.estimate import Estimate
from benchmarks.peers import mrtrix as peers
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import UnavailableError
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.model.fod import Fod

_FULL = np.sqrt(4 * np.pi)
_JUDGED = 2500


def ss3t(case: Case) -> Estimate:
    """SS3T-CSD of the case's judged voxels."""
    path = case.folder / "ss3t.npy"
    peers.denoised(case)
    peers.once(path, lambda: _run_ss3t(case, path))
    table = np.load(path)
    return Estimate(Fod(table[:, :-2], case.scan.voxels), tissues=_FULL * table[:, -2:])


def _run_ss3t(case: Case, path: Path) -> None:
    try:
        import cs_dmri
    except ImportError:
        raise UnavailableError("SS3T-CSD needs `pip install cs-dmri`.") from None

    voxels, table = case.scan.voxels, case.scan.gradients
    image = voxels.scatter(peers.read(case, peers.denoised(case)))
    dwi = cs_dmri.DWI(image, (table.b_values, table.directions), mask=voxels.mask)
    # Crops and slices have no rim to erode.
    responses = dwi.estimate_responses(erode=0)
    judged = dwi.with_mask(voxels.scatter(case.judged, False))
    found = cs_dmri.ss3t_pipeline(judged, responses=responses, normalize=False)
    np.save(path, np.column_stack([voxels.take(part) for part in (found.wm, found.gm, found.csf)]))


def narm(case: Case) -> Estimate:
    return Estimate.of_fit(fit(case.scan, options=FitOptions(normalise="none")))


def _fractions(estimate: Estimate) -> np.ndarray:
    assert estimate.tissues is not None
    return np.column_stack([_FULL * estimate.fod.coefficients[:, 0], estimate.tissues])


def _real_rows(name: str) -> list[list[str]]:
    whole = cases.of_real_scan(name)
    b0 = whole.scan.b0()
    whole = replace(whole, judged=cases.at_most(b0 > np.median(b0) / 4, _JUDGED))
    judged, table = whole.judged, whole.image.gradients
    theirs = _fractions(peers.msmt(whole, "dhollander", 8))[judged]
    ours, share = _fractions(narm(whole))[judged, 0], theirs[:, 0] / theirs.sum(axis=1)
    rows = []
    for b_value in (1000, 2000):
        volumes = table.is_b0 | (np.abs(table.b_values - b_value) < 100)
        case = replace(whole, name=f"{name}-b{b_value}", image=whole.image.select_volumes(volumes))
        for method, estimate in (("narm", narm(case)), ("SS3T-CSD", ss3t(case))):
            density = _fractions(estimate)[judged, 0]
            r = [np.corrcoef(density, reference)[0, 1] for reference in (theirs[:, 0], ours)]
            outside = density[share < 0.2].mean() / density[share > 0.8].mean()
            figures = [number(value, 3) for value in (*r, outside)]
            rows.append([f"`{name}`, b={b_value}", method, *figures])
    return rows


def _phantom_rows(brain: str) -> list[list[str]]:
    trial = anatomy_trials.anatomy_trial(brain, anatomy_trials.ONE_SHELL, 20, (None,) * 3)
    (case,), truth = trial.cases, anatomy(brain)
    everything = cases.at_most(case.mask, _JUDGED // 2)
    case = replace(case, judged=case.judged | everything)
    true, rows = np.column_stack([truth.wm, truth.gm, truth.csf])[everything], []
    for method, estimate in (("narm", narm(case)), ("SS3T-CSD", ss3t(case))):
        fractions = np.maximum(_fractions(estimate)[everything], 0)
        errors = np.abs(fractions / fractions.sum(axis=1, keepdims=True) - true).mean(axis=0)
        angle = number(trial.judge([estimate])["angle"], 2)
        rows.append([f"`{brain}`", method, *(number(error, 3) for error in errors), angle])
    return rows


@click.command()
def main() -> None:
    """Score both methods, and write the tables of the docs."""
    logging.getLogger("narm").setLevel(logging.ERROR)
    try:
        header = ["Scan", "", "r with MRtrix3", "r with narm", "Outside ÷ inside"]
        rows = [row for name in ("mdt-b1k-b2k", "batman-3shell") for row in _real_rows(name)]
        click.echo(real := markdown(header, rows))
        header = ["Anatomy", "", "White matter", "Grey matter", "CSF", "Two-way angle (°)"]
        rows = [row for brain in (TUNING_BRAIN, HELD_OUT_BRAIN) for row in _phantom_rows(brain)]
        click.echo(phantom := markdown(header, rows))
    except UnavailableError as error:
        raise click.ClickException(str(error)) from error
    publish("one-shell-real", real)
    publish("one-shell-phantom", phantom)


if __name__ == "__main__":
    main()
