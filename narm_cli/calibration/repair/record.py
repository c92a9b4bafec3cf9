"""What was mended in a scan, as plain values for the log, the sidecar and the report."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DamagedSlice:
    """A `slice` of one `volume`, and the `share` of its signal or of its voxels that it lost."""

    slice: int
    volume: int
    share: float


@dataclass(frozen=True, kw_only=True)
class Repairs:
    """Slices and volumes count from 0, in the image as stored.

    Attributes:
        filled_voxels, filled_measurements: How many were zero or NaN, and were predicted.
        slice_axis: The axis across which the slices are counted.
        gaps: The slices in which a tenth of the voxels or more were filled.
        dropouts: The slices that had lost signal, and were predicted.
        left_out: The volumes that were so damaged that they were not used at all.
        run_starts: The volumes at which the gain steps.
        drift: The change of gain from the first volume to the last, without those steps.
        gains: Each volume's number and what it was divided by; empty if none was.
    """

    filled_voxels: int = 0
    filled_measurements: int = 0
    slice_axis: int = 2
    gaps: tuple[DamagedSlice, ...] = ()
    dropouts: tuple[DamagedSlice, ...] = ()
    left_out: tuple[int, ...] = ()
    run_starts: tuple[int, ...] = ()
    drift: float = 0.0
    gains: tuple[tuple[int, float], ...] = ()

    def sentences(self) -> list[str]:
        """One for each kind of repair that was made."""
        sentences = []
        if self.filled_voxels:
            sentences.append(
                f"{self.filled_measurements:,} measurement(s) in {self.filled_voxels:,} voxel(s) "
                "were zero or NaN, and were predicted from the other volumes."
            )
        if self.dropouts:
            volumes = {dropout.volume for dropout in self.dropouts}
            sentences.append(
                f"{len(self.dropouts):,} slice(s) in {len(volumes)} volume(s) had lost up to "
                f"{max(dropout.share for dropout in self.dropouts):.0%} of their signal, and were "
                "predicted from the other volumes."
            )
        if self.left_out:
            numbers = ", ".join(map(str, self.left_out))
            sentences.append(
                f"Volume {numbers} (counting from 0) was mostly lost, and is left out."
            )
        if self.gains:
            sentences.append(f"{self._gain_changes()}; all were scaled to the first volume's.")
        return sentences

    def _gain_changes(self) -> str:
        gains = [gain for _, gain in self.gains]
        places = {volume: place for place, (volume, _) in enumerate(self.gains)}
        steps = [
            f"{gains[places[start]] / gains[places[start] - 1] - 1:+.0%} at volume {start}"
            for start in self.run_starts
        ]
        changes = [f"steps by {' and '.join(steps)} (counting from 0), as in joined runs"] * bool(
            steps
        )
        if self.drift or not steps:
            changes.append(f"drifts by {self.drift:+.1%} from the first to the last")
        return f"The volumes' gain {', and '.join(changes)}"
