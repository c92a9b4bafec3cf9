"""The mean response of a study, which every job of an array must arrive at alike."""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from narm_cli.calibration.calibrate import calibrate
from narm_cli.calibration.responses.request import ResponseRequest
from narm_cli.errors import InputError
from narm_cli.estimators.methods import BY_NAME
from narm_cli.estimators.options import FitOptions
from narm_cli.io.paths import is_there
from narm_cli.io.tables.responses import load_response, save_responses
from narm_cli.io.tissue_maps import load_tissue_map
from narm_cli.model.response import Responses
from narm_cli.runtime.messages import counted
from narm_cli.runtime.refusals import tolerating
from narm_cli.study.derivatives import Derivatives, group_responses, remove_stale_tissues
from narm_cli.study.inventory import FAILED, Omission, StudyScan
from narm_cli.study.mean_response import mean_responses, same_shells
from narm_cli.study.outcomes import outcome_of
from narm_cli.study.runners import Runner
from narm_cli.study.segmentations import required_segmentation

log = logging.getLogger("narm")


def checksum(paths: Iterable[Path]) -> str:
    """Of the coefficients in some response files, in any order."""
    rows = sorted(load_response(path).coefficients.tobytes() for path in paths)
    return hashlib.sha256(b"".join(rows)).hexdigest()[:16]


def _checksum_if_any(paths: list[Path]) -> str | None:
    try:
        return checksum(filter(is_there, paths)) if is_there(paths[0]) else None
    except InputError:
        return None  # --force is the remedy for a damaged mean.


@dataclass(frozen=True)
class GroupResponse:
    """Finds or makes the mean responses under `out`."""

    out: Path
    options: FitOptions
    command: str
    force: bool
    omissions: Sequence[Omission] = ()
    tissue_prior: bool = False

    def files(
        self, scans: list[StudyScan], chosen: list[StudyScan], run_tasks: Runner
    ) -> tuple[Path, ...]:
        """The mean over `scans`. Once written it stays, so that later scans get the same.

        Only `force` replaces it. The run is about to fit the `chosen` scans.
        """
        paths = group_responses(self.out)
        if self.force or not is_there(paths[0]):
            # Jobs that run at once each start at their own scan, and so share the work.
            start = scans.index(chosen[0])
            tasks = {s.name: partial(self._estimate, s) for s in scans[start:] + scans[:start]}
            failures = {name: failure for name, failure in run_tasks(tasks) if failure}
            failures |= {o.name: o.reason for o in self.omissions if o.status == FAILED}
            for name, failure in failures.items():
                log.warning("%s is left out of the group response: %s", name, failure)
            mean = self._mean([scan for scan in scans if scan.name not in failures])
            earlier = _checksum_if_any(paths)
            self._save(paths, mean)
            if earlier and earlier != _checksum_if_any(paths):
                self._warn_of_stale([scan for scan in scans if scan not in chosen], earlier)
        log.info("the group response is %s", paths[0])
        return tuple(filter(is_there, paths))

    def _warn_of_stale(self, scans: list[StudyScan], earlier: str) -> None:
        """Name those of the `scans` that were fitted with the mean of the `earlier` checksum."""
        fits = [(scan, outcome_of(Derivatives(self.out, scan)).fit) for scan in scans]
        stale = [scan for scan, fit in fits if fit and fit.settings.get("response") == earlier]
        if stale:
            log.warning(
                "--force has replaced the group response, on which %s relied. To fit them with the "
                "new one, run the same command with --participant-label %s.",
                counted(len(stale), "other finished scan"),
                " ".join(sorted({scan.entities["sub"] for scan in stale})),
            )

    def _estimate(self, scan: StudyScan) -> None:
        paths = Derivatives(self.out, scan).own_responses
        if is_there(paths[0]) and not self.force:
            return
        log.info("estimating the response of %s", scan.name)
        options, method = self.options, BY_NAME[self.options.method]
        loaded, healthy = scan.files.load(options.exclude_volumes).widened()[0], None
        if self.tissue_prior:
            healthy = load_tissue_map(required_segmentation(scan), loaded.voxels).is_healthy
        request = ResponseRequest(None, method.response_model, method.has_tissues)
        with tolerating(not options.repair):
            responses = calibrate(
                loaded, request, shells=options.shells, repair=options.repair, healthy=healthy
            ).responses
        self._save(paths, responses)

    def _save(self, paths: list[Path], responses: Responses) -> None:
        save_responses(paths, responses, command=self.command)
        remove_stale_tissues(paths, responses)

    def _mean(self, scans: list[StudyScan]) -> Responses:
        """The mean over the scans that have the commonest shells."""
        own = {}
        for scan in scans:
            paths = filter(is_there, Derivatives(self.out, scan).own_responses)
            own[scan.name] = Responses(*map(load_response, paths))
        if not own:
            raise InputError("No scan gave a response for the group. Mend the faults named above.")
        usual = max(own.values(), key=lambda one: sum(same_shells(one, r) for r in own.values()))
        for name in [name for name in own if not same_shells(own[name], usual)]:
            log.warning("%s is left out of the group response: it has other shells.", name)
            del own[name]
        return mean_responses(list(own.values()))
