"""Tractography on phantoms with true connections, from narm's FOD and from the peers'.

    python -m benchmarks.tracking [--quick] [--phantom NAME]

The peers' FODs and streamlines are kept in benchmarks/work/.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import click
import numpy as np

from benchmarks.data.connections import PHANTOMS, WiredPhantom, wired_phantom
from benchmarks.judges.estimate import CUTOFF
from benchmarks.judges.rules import Figures
from benchmarks.judges.tracts import Tracker, connections, tips_of
from benchmarks.peers import mrtrix as peers
from benchmarks.support.tables import markdown, number, publish
from benchmarks.support.workspace import UnavailableError
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.model.fod import Fod
from narm_cli.runtime.threads import thread_count

# sd_stream takes five times as many steps, and only its seeds vary.
_TRACKERS = (Tracker("iFOD2", 4000), Tracker("sd_stream", 1500))
_REPEATS = 3
# No peer did best at 0.05 or at 0.3.
_PEER_CUTOFFS = (CUTOFF, 0.2)
_COLUMNS = {"valid": ("Valid", 3), "invalid": ("Invalid", 3), "bundles": ("Bundles", 1)}
_COLUMNS |= {"r": ("Connectome r", 2)}


@dataclass(frozen=True)
class _Contender:
    """An FOD's row in the table. `tips` gives the end points of a tracker's streamlines."""

    name: str
    tips: Callable[[Tracker], np.ndarray]
    cutoff: float = CUTOFF

    def figures(self, phantom: WiredPhantom, tracker: Tracker) -> Figures:
        return connections(phantom.wiring, self.tips(replace(tracker, cutoff=self.cutoff)))


def _tips(phantom: WiredPhantom, fod: Fod, tracker: Tracker) -> np.ndarray:
    return tips_of(tracker.streamlines(fod, phantom.seeds, phantom.case.judged))


def _kept_tips(phantom: WiredPhantom, label: str, fod: Fod, tracker: Tracker) -> np.ndarray:
    path = phantom.case.folder / (re.sub(r"\W+", "-", f"{label} {tracker}") + "tips.npy")
    peers.once(path, lambda: np.save(path, _tips(phantom, fod, tracker)))
    return np.load(path)


def _peers(phantom: WiredPhantom, pool: ThreadPoolExecutor) -> list[_Contender]:
    """Each peer with its best response, and the best of all if another cutoff suits that better."""
    tried = []
    for peer in peers.mrtrix_peers(phantom.case):
        label, fod = f"{peer.name} {peer.setting}", peer.run(phantom.case).fod
        tips = partial(_kept_tips, phantom, label, fod)
        tried += [_Contender(peer.name, tips, cutoff) for cutoff in _PEER_CUTOFFS]
    scores = pool.map(lambda one: one.figures(phantom, _TRACKERS[0])["valid"], tried)
    ranked = [tried[place] for place in np.argsort(list(scores))]
    best = {one.name: one for one in ranked if one.cutoff == CUTOFF}
    if (first := ranked[-1]).cutoff != CUTOFF:
        best["tuned"] = replace(first, name=f"{first.name}, cutoff {first.cutoff:g}")
    return sorted(best.values(), key=lambda one: one.name)


def _cells(runs: Sequence[Figures]) -> Iterator[str]:
    for key, (_, digits) in _COLUMNS.items():
        values = [run[key] for run in runs]
        cell = number(np.mean(values), digits)
        has_spread = len(runs) > 1 and np.isfinite(values).all()
        yield f"{cell} ± {number(np.std(values, ddof=1), digits)}" if has_spread else cell


def _rows(name: str, quick: bool) -> dict[str, list[list[str]]]:
    """For each algorithm, a row for each FOD."""
    phantom = wired_phantom(name)
    if quick:
        phantom = replace(phantom, case=replace(phantom.case, msmt_orders=(8,)))
    result = fit(phantom.case.scan, options=FitOptions(fod_lmax=8))
    fods = [result.fod] if quick else [result.fod, result.sharp_fod]
    contenders = [_Contender(f"narm, lmax {f.lmax}", partial(_tips, phantom, f)) for f in fods]
    rows: dict[str, list[list[str]]] = {}
    with ThreadPoolExecutor(thread_count()) as pool:
        contenders += _peers(phantom, pool)
        for tracker in _TRACKERS[:1] if quick else _TRACKERS:
            repeats = [replace(tracker, random_seed=n) for n in range(1 if quick else _REPEATS)]
            runs = [pool.map(partial(one.figures, phantom), repeats) for one in contenders]
            rows[tracker.algorithm] = [
                ["" if line else name, one.name, *_cells(list(own))]
                for line, (one, own) in enumerate(zip(contenders, runs, strict=True))
            ]
    return rows


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One run of iFOD2 at lmax 8; no docs are written.")
@click.option("--phantom", "names", multiple=True, type=click.Choice(PHANTOMS))
def main(quick: bool, names: tuple[str, ...]) -> None:
    logging.getLogger("narm").setLevel(logging.ERROR)
    try:
        results = [_rows(name, quick) for name in names or PHANTOMS]
    except UnavailableError as error:
        raise click.ClickException(str(error)) from error
    header = ["Phantom", "FOD", *(label for label, _ in _COLUMNS.values())]
    for algorithm in results[0]:
        table = markdown(header, [row for rows in results for row in rows[algorithm]])
        click.echo(f"{algorithm}\n\n{table}\n")
        if not (quick or names):
            publish(f"tracking-{algorithm}", table)


if __name__ == "__main__":
    main()
