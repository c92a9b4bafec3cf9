"""The figures of narm and of its peers in one trial."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benchmarks.judges.measures import Measure, Trial
from benchmarks.judges.rules import Figures
from benchmarks.peers import dipy as dipy_peers
from benchmarks.peers import mrtrix as peers
from benchmarks.peers.mrtrix import Peer
from benchmarks.support.tables import markdown, number
from benchmarks.support.workspace import CHECKOUT

# The peers' figures are kept until one of these files changes.
_SCORING_CODE = (
    "benchmarks/judges/anatomy_trials.py",
    "benchmarks/peers/dipy.py",
    "benchmarks/judges/estimate.py",
    "benchmarks/judges/implant_trials.py",
    "benchmarks/judges/minor_fibres.py",
    "benchmarks/judges/rules.py",
    "benchmarks/peers/mrtrix.py",
    "benchmarks/judges/repeats.py",
    "benchmarks/judges/trials.py",
    "narm_cli/evaluation/scoring.py",
    "narm_cli/sphere/climbing.py",
    "narm_cli/sphere/peaks.py",
)


@dataclass(frozen=True, eq=False)
class Scorecard:
    """The figures of each of narm's estimators and of each peer, by name.

    The targets are those of the first of `ours`.
    """

    trial: Trial
    ours: Mapping[str, Figures]
    peers: Mapping[str, Figures]

    def best_peer(self, measure: Measure) -> float:
        """The best figure of MRtrix3's pipelines, or of the one that the target refers to."""
        names = [measure.against] if measure.against else peers.MRTRIX_PEERS
        return min(
            (self.peers[name][measure.key] for name in names if name in self.peers),
            key=measure.loss,
        )

    def missed(self, name: str) -> list[Measure]:
        """The measures whose target the estimator `name` misses."""
        figures = self.ours[name]
        return [m for m in self.trial.measures if m.met(figures[m.key], self.best_peer(m)) is False]

    def rows(self) -> list[list[str]]:
        """For each measure: its label, the figures of `ours` and `peers`, and their ratio."""
        first, rows = next(iter(self.ours.values())), []
        for measure in self.trial.measures:
            best = self.best_peer(measure)
            methods = [*self.ours.values(), *self.peers.values()]
            rows.append(
                [
                    measure.label,
                    *(number(figures[measure.key], measure.digits) for figures in methods),
                    f"{first[measure.key] / best:.2f}×" if measure.is_error and best else "",
                ]
            )
        return rows

    def __str__(self) -> str:
        """Plain text: every estimator beside the best peer, with ✗ where it misses a target."""
        widths = [max(len(name), 9) + 2 for name in self.ours]
        names = "".join(name.rjust(width) for name, width in zip(self.ours, widths, strict=True))
        lines = [f"{self.trial.name:<36}{names}  best peer  target"]
        for measure in self.trial.measures:
            best = self.best_peer(measure)
            cells = "".join(
                f"{number(figures[measure.key], measure.digits):>{width - 1}}"
                + ("✗" if measure in self.missed(name) else " ")
                for (name, figures), width in zip(self.ours.items(), widths, strict=True)
            )
            ending = f"{number(best, measure.digits):>11}  {measure.describe_target(best)}"
            lines.append(f"  {measure.label:<35}{cells}{ending}")
        return "\n".join(lines)


def table(cards: Sequence[Scorecard]) -> str:
    """One Markdown table of several trials. A peer that sat one out has dashes there."""
    methods = list(dict.fromkeys(name for card in cards for name in [*card.ours, *card.peers]))
    rows = []
    for card in cards:
        names = [*card.ours, *card.peers]
        for line, (label, *figures, ratio) in enumerate(card.rows()):
            cells = dict(zip(names, figures, strict=True))
            title = "" if line else card.trial.name
            rows.append([title, label, *(cells.get(name, "–") for name in methods), ratio])
    return markdown(["Data", "Measure", *methods, "Ratio"], rows)


def peer_figures(trial: Trial) -> dict[str, Figures]:
    """Each peer's figures: for every measure the best of its settings, unless that is `tied`."""
    figures = {}
    for name, settings in figures_by_setting(trial).items():
        leading = settings[best_setting(trial, settings)]
        figures[name] = {
            measure.key: leading[measure.key]
            if measure.tied
            else min((setting[measure.key] for setting in settings.values()), key=measure.loss)
            for measure in trial.measures
        }
    return figures


def best_setting(trial: Trial, settings: Mapping[str, Figures]) -> str:
    """The setting that is best on the trial's first measure."""
    first = trial.measures[0]
    return min(settings, key=lambda setting: first.loss(settings[setting][first.key]))


def leading_peers(trial: Trial) -> list[Peer]:
    """MRtrix3's three pipelines, each at its `best_setting`, the best of them first."""
    figures, first = figures_by_setting(trial), trial.measures[0]
    leading = [
        peer
        for peer in peers.mrtrix_peers(trial.cases[0])
        if peer.setting == best_setting(trial, figures[peer.name])
    ]
    return sorted(leading, key=lambda peer: first.loss(figures[peer.name][peer.setting][first.key]))


def figures_by_setting(trial: Trial) -> dict[str, dict[str, Figures]]:
    """The figures of every setting of every peer. They are kept beside the trial's first case."""
    inputs = [(CHECKOUT / name).read_bytes() for name in _SCORING_CODE]
    inputs += [case.folder.name.encode() for case in trial.cases]
    path = trial.cases[0].folder / f"scores-{hashlib.sha256(b''.join(inputs)).hexdigest()[:8]}.json"
    if not path.exists():
        contenders = peers.mrtrix_peers(trial.cases[0])
        contenders += dipy_peers.csd_peers(trial.cases[0]) if trial.with_dipy else []
        figures: dict[str, dict[str, Figures]] = {}
        for peer in contenders + [dipy_peers.rumba_peer()] * trial.with_rumba:
            scores = trial.judge([peer.run(case) for case in trial.cases])
            figures.setdefault(peer.name, {})[peer.setting] = scores
        path.write_text(json.dumps(figures, indent=2, default=float))
    return json.loads(path.read_text())
