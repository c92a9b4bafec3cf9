"""The corrected signal: each original volume resampled once, and what it lacks predicted."""

from dataclasses import replace

import numpy as np

from narm_cli.calibration.acquisition.images import Images, interpolate
from narm_cli.calibration.acquisition.losses import Losses
from narm_cli.calibration.acquisition.registration import Motion
from narm_cli.calibration.prediction import predicted
from narm_cli.model.gradients import FEWEST_DIRECTIONS
from narm_cli.model.sampling import sample_of
from narm_cli.runtime.rows import for_rows


class Aligned:
    """The `signal` (rows, volumes) where the first b=0 volume lies, and what is `unknown` of it."""

    def __init__(self, images: Images, motion: Motion, precision: np.ndarray) -> None:
        self._images, self._motion, self.precision = images, motion, precision
        self.signal = images.scan.signal
        self.unknown = np.zeros(self.signal.shape, bool)
        self._stale = motion.frames.mean(np.abs(motion.poses).sum(axis=1)) > 0
        self._moved, self._gains = self._stale.any(), np.zeros(len(self._stale))

    def update(self, losses: Losses) -> None:
        """Resample the volumes that have changed, and predict what they lack."""
        images, damaged = self._images, losses.shares(self._images) > 0
        volumes = np.flatnonzero(self._stale | damaged | (images.log_gains != self._gains))
        self._stale, self._gains = damaged, images.log_gains
        if not (self._moved or damaged.any() or self._gains.any()):
            self.signal, self.unknown = images.scan.signal, np.zeros(self.signal.shape, bool)
            return
        if self.signal is images.scan.signal:
            self.signal = self.signal.copy()

        def resample(some: np.ndarray) -> None:
            known = (images.known & ~losses.of(volume, images) for volume in some)
            columns = np.array([
                resample_volume(images.image(volume), own, self._motion, volume, images.places)
                for volume, own in zip(some, known, strict=True)
            ]).T  # fmt: skip
            self.signal[:, some], self.unknown[:, some] = columns, np.isnan(columns)

        def fill(rows: np.ndarray) -> None:
            own, unknown = self.signal[rows], self.unknown[rows]
            filled = np.maximum(predicted(own, unknown, self.precision), 0)
            self.signal[rows] = np.where(unknown, filled, own)

        for_rows(volumes, 8, resample, "resampling the volumes")
        for_rows(np.flatnonzero(self.unknown.any(axis=1)), 2048, fill, "predicting what was lost")

    def sound_rows(self) -> np.ndarray:
        """A sample of the usable rows: of those that have lost nothing, if enough are left."""
        rows = sample_of(len(self.signal))
        rows = rows[replace(self._images.scan, signal=self.signal[rows]).usable()]
        whole = ~self.unknown[rows].any(axis=1)
        return rows[whole] if whole.sum() > len(rows) / 10 else rows

    def hopeless(self) -> np.ndarray:
        """The rows that have too little left: no b=0 value, or too few weighted ones."""
        is_b0, rows = self._images.scan.gradients.is_b0, np.flatnonzero(self.unknown.any(axis=1))
        known, least = ~self.unknown[rows], min(FEWEST_DIRECTIONS, 0.75 * np.sum(~is_b0))
        return rows[(known[:, ~is_b0].sum(axis=1) < least) | ~known[:, is_b0].any(axis=1)]


def resample_volume(
    image: np.ndarray, known: np.ndarray, motion: Motion, volume: int, places: np.ndarray
) -> np.ndarray:
    """A volume's `image` at the `places` in the head. Each of two packets counts by how near one of
    its own slices is."""
    frames, parts, weights = motion.frames, [], []
    own = frames.of(volume)
    if (motion.poses[own] == motion.poses[own[0]]).all():
        values = interpolate(image, known, motion.matrices[own[0]], places)
    else:
        for frame, matrix in zip(own, motion.matrices[own], strict=True):
            parts.append(interpolate(frames.image(frame, image), known, matrix, places))
            across = places @ matrix[frames.axis, :3] + matrix[frames.axis, 3]
            weights.append(np.abs((across - frames.packets[frame]) % 2 - 1) ** 2 + 1e-3)
        shares = np.where(np.isnan(parts), 0, weights)
        total = shares.sum(axis=0)
        values = np.nansum(shares * parts, axis=0) / np.where(total > 0.1, total, np.nan)
    # Splines ring below zero, which no magnitude does.
    return np.maximum(values, min(image.min(), 0)) * np.float32(motion.stretches[volume])
