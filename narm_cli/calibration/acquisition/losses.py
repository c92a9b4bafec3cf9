"""Lost measurements: slices that dropped out or moved, NaNs, and zeros in place of a signal.

Each volume is predicted from the others, and moved back to be compared with it as it was acquired.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import rank_filter
from scipy.special import stdtr

from narm_cli.calibration.acquisition.images import Images, interpolate, nearest_rows
from narm_cli.calibration.acquisition.registration import Motion
from narm_cli.calibration.acquisition.series import (
    CAUTION,
    outlier_probability,
    robust_spread,
    running_median,
)
from narm_cli.calibration.selection import like_volumes
from narm_cli.model.sampling import sample_of
from narm_cli.runtime.parallel import for_chunks

# In a sound slice, the share of signal lost and the log of the mean error vary by this much, and
# by one over the root of its voxels, since pulsation is local.
_USUAL_LOSS, _USUAL_ERROR = 0.05, 0.25
_JUDGED = 60_000
SLIGHT = 0.005
"""The loss of so small a share of a volume spoils no pose, and hides no other loss."""


@dataclass(frozen=True, eq=False)
class Losses:
    """The share of signal that the `slices` (slices, volumes) across `axis` lost, NaN in the sound
    ones, and for each volume the rows in which it has `gaps`."""

    axis: int
    slices: np.ndarray
    gaps: list[np.ndarray]

    @classmethod
    def of_gaps(cls, images: Images) -> "Losses":
        """Every zero and NaN."""
        signal = images.scan.signal
        rows = np.flatnonzero(~signal.all(axis=1) | np.isnan(signal.max(axis=1)))
        rows = rows[images.known[tuple(images.places[rows].T)]]
        gaps = [rows[~(np.abs(signal[rows, volume]) > 0)] for volume in range(signal.shape[1])]
        return cls(0, np.full((len(images.known), len(gaps)), np.nan), gaps)

    def shares(self, images: Images) -> np.ndarray:
        """How much of each volume is lost."""
        sizes = np.bincount(images.places[:, self.axis], minlength=len(self.slices))
        return (sizes @ ~np.isnan(self.slices) + list(map(len, self.gaps))) / sizes.sum()

    def of(self, volume: int, images: Images) -> np.ndarray:
        """Where in its image a volume is lost."""
        lost = np.zeros(images.known.shape, bool)
        np.moveaxis(lost, self.axis, 0)[~np.isnan(self.slices[:, volume])] = True
        lost[tuple(images.places[self.gaps[volume]].T)] = True
        return lost


@dataclass(frozen=True, eq=False)
class Judge:
    """Finds losses in the `images`. The `precision` is the inverse covariance of a signal."""

    images: Images
    motion: Motion
    precision: np.ndarray

    def find(self, aligned: np.ndarray, suspects: Losses) -> Losses:
        """The losses, given the `aligned` signal with the losses so far filled in."""
        images, table = self.images, self.images.scan.gradients
        level = aligned @ np.float32(~table.is_b0 / np.sum(~table.is_b0))
        # A slight shift changes fluid and the rim by as large a share as a dropout does.
        tissue = (level > np.nanquantile(level, 0.75) / 2) & images.known[tuple(images.places.T)]
        sampled = np.zeros(len(level), bool)
        sampled[sample_of(len(level), _JUDGED)] = True
        sampled &= tissue
        rows = np.union1d(np.flatnonzero(sampled), np.concatenate(suspects.gaps))
        places, sampled = np.ascontiguousarray(images.places.T, np.intp), sampled[rows]
        sums = [np.zeros((4, size, len(table))) for size in images.known.shape]
        gaps, slices = suspects.gaps.copy(), places[:, rows]

        def compare(chunk: slice) -> None:
            scales = (self.motion.stretches / np.exp(images.log_gains)).astype(np.float32)[
                chunk, None
            ]
            pairs = zip(
                self._expected(aligned, chunk, rows),
                images.scan.signal[rows, chunk].T * scales,
                strict=True,
            )
            for volume, (expected, own) in enumerate(pairs, chunk.start):
                counts = sampled & (np.abs(own) > 0) & ~np.isnan(expected)
                errors = (expected - own)[counts]
                for total, across in zip(sums, slices.compress(counts, axis=1), strict=True):
                    for row, values in enumerate((None, errors, np.abs(errors), expected[counts])):
                        total[row, :, volume] = np.bincount(across, values, total.shape[1])
                if len(at := np.searchsorted(rows, gaps[volume])):
                    noise = robust_spread(errors) if len(errors) else 0
                    by_chance = stdtr(10, 2 - np.nan_to_num(expected[at]) / (noise + 1e-30))
                    gaps[volume] = rows[at][
                        _are_missing(by_chance * (own[at] == 0), rows[at], places)
                    ]

        with np.errstate(all="ignore"):
            for_chunks(len(table), 8, compare, "looking for lost slices")
        found = [
            _lost_slices(own * tissue.sum() / max(sampled.sum(), 1), like_volumes(table))
            for own in sums
        ]
        # No file tells for sure across which axis the slices were acquired, but mostly it is this.
        shares = [
            np.nansum(own[0] * (lost + 0.1)) / max(sampled.sum(), 1)
            for own, lost in zip(sums, found, strict=True)
        ]
        axis = int(np.argmax(shares + SLIGHT * (np.arange(3) == images.last_axis)))
        # A voxel that has lost one measurement has lost its other zeros too.
        damaged = np.concatenate(gaps)
        return Losses(axis, found[axis], [own[np.isin(own, damaged)] for own in suspects.gaps])

    def patch(self, aligned: np.ndarray, losses: Losses) -> None:
        """Put predictions into the images, so that what was lost spoils no pose and no spline."""
        images = self.images
        images.patches.clear()
        flat = np.ravel_multi_index(tuple(images.places.T), images.known.shape)
        for volume in np.flatnonzero(losses.shares(images)).tolist():
            rows = np.flatnonzero(losses.of(volume, images).take(flat))
            expected = self._expected(aligned, slice(volume, volume + 1), rows)[0]
            known = ~np.isnan(expected)
            images.patches[volume] = (
                flat[rows[known]],
                expected[known] / self.motion.stretches[volume],
            )

    def _expected(self, aligned: np.ndarray, chunk: slice, rows: np.ndarray) -> np.ndarray:
        """Some volumes (volumes, rows) as the others predict them, where they were acquired."""
        others = -self.precision[chunk] / np.diag(self.precision)[chunk, None]
        np.fill_diagonal(others[:, chunk], 0)
        if not self.motion.poses.any():
            return np.float32(others) @ aligned[rows].T
        frames, places, (inside, nearest) = self.motion.frames, self.images.places[rows], self._box
        to_box, expected = np.eye(4), np.empty((len(others), len(rows)), np.float32)
        to_box[:3, 3] = -self.images.places.min(axis=0)
        for row, prediction in enumerate(np.float32(others) @ aligned.T):
            for frame in frames.of(chunk.start + row):
                own = frames.holds(frame, places[:, frames.axis])
                back = to_box @ np.linalg.inv(self.motion.matrices[frame])
                expected[row, own] = interpolate(prediction[nearest], inside, back, places[own])
        return expected

    @cached_property
    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        places = self.images.places - self.images.places.min(axis=0)
        return nearest_rows(places, np.arange(len(places)))


def _are_missing(by_chance: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which gaps are lost, if a sound measurement is zero there with the probability `by_chance`.

    Rounding and clipping turn faint signals into zero. So the share that is lost in a gap's slices
    is fitted by EM. Where it is large, even the zeros in fluid count.
    """
    missing = np.zeros(len(rows), bool)
    for slices in places:
        sizes, own, posterior = np.bincount(slices), slices[rows], np.ones(len(rows))
        for _ in range(20):
            share = np.minimum(
                (np.bincount(own, posterior)[own] - posterior) / sizes[own] + 1e-5, 1
            )
            posterior = share / (share + (1 - share) * by_chance)
        missing |= posterior > 0.9
    return missing


def _lost_slices(sums: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """`Losses.slices` from their tissue's `sums` (4, slices, volumes): of one, of the shortfall, of
    its size and of the prediction."""
    lost = np.full(sums.shape[1:], np.nan)
    for group in (group for group in groups if len(group) > 1):
        slices = np.flatnonzero(np.median(sums[0][:, group], axis=1) > 0)
        if len(slices) == 0:
            continue
        counts, shortfalls, sizes, expected = sums[:, slices][:, :, group]
        # A slice that is all gaps in a volume says nothing of what is usual.
        measured, counts = np.where(counts > 0, 1, np.nan), np.maximum(counts, 1)
        # Along a bundle the signal may be next to nothing, and any share of that is noise.
        usual = counts * np.nanmedian(measured * np.abs(expected) / counts, 1)[:, None] + 1e-30
        loss = shortfalls / np.maximum(expected, usual)
        errors = np.log(sizes / usual + 0.02)
        errors = np.nan_to_num(measured * errors - np.nanmedian(measured * errors, 1)[:, None])
        scores = []
        for values, least in ((loss, _USUAL_LOSS), (errors, _USUAL_ERROR)):
            # A slice is lost alone, whereas contrast and a volume's faults span many.
            values = values - rank_filter(values, 3, (9, 1), mode="mirror")
            spread = robust_spread(values, axis=1)
            spread = np.minimum(spread, running_median(spread, 9))
            variances = np.maximum(least**2 + 1 / counts, (CAUTION * spread[:, None]) ** 2)
            scores.append(values / np.sqrt(variances))
        is_lost = outlier_probability(np.maximum(*scores)) > 0.5
        lost[np.ix_(slices, group)] = np.where(
            is_lost, np.clip(shortfalls / (expected + 1e-30), 0, 1), np.nan
        )
    return lost
