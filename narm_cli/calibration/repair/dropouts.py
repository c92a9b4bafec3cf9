"""Slices whose signal dropped out in a volume, as when the head moves during the encoding.

A slice's mean signal is itself a diffusion signal, with next to no noise. So each volume's can be
predicted from the others', and a dropout falls far short of that.
"""

from dataclasses import dataclass, replace

import numpy as np

from narm_cli.calibration.prediction import Spectrum, ramp
from narm_cli.model.scan import Scan

_FEWEST_VOXELS = 30
# A slice is replaced in part from this share of its signal lost, and fully from so much more.
_LEAST_LOSS, _LOSS_RAMP = 0.22, 0.07
# Pulsation and shifts at the rim can darken a small slice, by as much as this over √voxels.
_LOCAL_LOSS = 3.2
# Likewise from the first to the second: in standard errors, and for `_abruptness`.
_ERRORS, _ABRUPT = (5.0, 8.0), (0.65, 0.8)
_SUSPECT_ERRORS = 2.5
_MOST_LOST_SHARE = 1 / 3
_CHUNK = 16384


@dataclass(frozen=True, eq=False)
class Slices:
    """The slices across one `axis` of the image as stored: the `counts` of their voxels in use,
    and those voxels' `means` (slices, volumes)."""

    axis: int
    counts: np.ndarray
    means: np.ndarray

    def overall(self) -> np.ndarray:
        return self.counts @ self.means / self.counts.sum()

    def usual_logs(self) -> np.ndarray:
        """Each volume's log signal, up to a constant, in most of the larger slices."""
        means = self.means[self.counts >= self.counts.max() / 2]
        logs = np.log(np.maximum(means, 1e-3 * means.max()))
        return np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)

    def above(self, floor: float) -> "Slices":
        """With about the means that magnitudes would have over this noise `floor`."""
        return replace(self, means=np.hypot(self.means, floor))

    def halves(self) -> list[np.ndarray]:
        """The mean signals on either side of the middle voxel; none for a single slice."""
        first = np.cumsum(self.counts) - self.counts / 2 < self.counts.sum() / 2
        parts = self.counts * first, self.counts * ~first
        return [
            part @ self.means / part.sum() for part in parts if 0 < part.sum() < self.counts.sum()
        ]


@dataclass(frozen=True, eq=False)
class Dropouts:
    """For each slice across `axis` and each volume, the share of signal lost, and how far the
    slice is to be replaced. Both are zero for a sound one."""

    axis: int
    losses: np.ndarray
    weights: np.ndarray

    def touch(self, scan: Scan) -> np.ndarray:
        """Which voxels lie in a slice that dropped out in some volume."""
        return self.weights.max(axis=1)[scan.voxels.index[self.axis]] > 0

    def undone(self, slices: Slices) -> Slices:
        return replace(slices, means=slices.means / (1 - self.losses))


def slices_of(scan: Scan, rows: np.ndarray) -> list[Slices]:
    """The slices across each axis, since no file tells for sure which ones were acquired."""
    from scipy.sparse import csr_array

    shape, index = scan.voxels.shape, scan.voxels.index
    sums = [np.zeros((size, len(scan.gradients))) for size in shape]
    for start in range(0, len(rows), _CHUNK):
        own = rows[start : start + _CHUNK]
        signal, each = scan.signal[own].astype(np.float64), np.arange(len(own) + 1)
        for total, places in zip(sums, index, strict=True):
            total += (
                csr_array((np.ones(len(own)), places[own], each), (len(own), len(total))).T @ signal
            )
    counts = (
        np.bincount(places[rows], minlength=size) for places, size in zip(index, shape, strict=True)
    )
    return [
        Slices(axis, count, sums[axis] / np.maximum(count, 1)[:, None])
        for axis, count in enumerate(counts)
    ]


def find_dropouts(stacks: list[Slices], gains: np.ndarray, spectrum: Spectrum) -> Dropouts:
    """The dropouts across the axis on which they explain most; the last axis if there are none."""
    found = [_across(slices, gains, spectrum) for slices in stacks]
    explained = [
        slices.counts @ np.sum(dropouts.weights * dropouts.losses**2, axis=1)
        for slices, dropouts in zip(stacks, found, strict=True)
    ]
    return found[-1] if explained[-1] >= 0.9 * max(explained) else found[int(np.argmax(explained))]


def _across(slices: Slices, gains: np.ndarray, spectrum: Spectrum) -> Dropouts:
    losses, weights = np.zeros((2, *slices.means.shape))
    brightest = slices.means.max(axis=1, keepdims=True)
    numbers = np.flatnonzero((slices.counts >= _FEWEST_VOXELS) & (brightest[:, 0] > 0))
    if len(numbers) == 0:
        return Dropouts(slices.axis, losses, weights)
    logs = np.log(np.maximum(slices.means, 1e-3 * brightest)[numbers] / gains)
    noise = spectrum.noise_in((logs @ spectrum.vectors) ** 2)
    precision = spectrum.vectors / (spectrum.variances + noise) @ spectrum.vectors.T
    # The extra diagonal keeps a volume that nothing predicts, as a lone b=0, from dividing by zero.
    precision += 1e-9 * precision.max() * np.eye(len(precision))
    anisotropic = logs @ spectrum.vectors @ spectrum.vectors.T
    usual = max(float(np.median([_suspects(row, precision, np.inf)[1] for row in logs])), 1e-12)
    suspects, scales = zip(*(_suspects(row, precision, usual) for row in logs), strict=True)
    for place in np.flatnonzero(np.any(suspects, axis=1)).tolist():
        own, number = suspects[place], numbers[place]
        covariance = np.linalg.inv(precision[np.ix_(own, own)])
        # The neighbours are judged by the same volumes, so that they can be compared.
        shortfalls, loss = -logs @ precision[:, own] @ covariance, np.zeros(logs.shape)
        loss[:, own] = -np.expm1(-np.maximum(shortfalls, 0))
        least = max(_LEAST_LOSS, _LOCAL_LOSS / np.sqrt(slices.counts[number]))
        # Along a bundle the signal may be next to nothing, and any share of that is noise.
        brightness = np.minimum(2 * np.exp(anisotropic[place, own] + shortfalls[place]), 1)
        errors = shortfalls[place] / np.sqrt(np.diag(covariance)) / max(scales[place], usual)
        weights[number, own] = ramp(brightness * loss[place, own] - least, 0, _LOSS_RAMP) * ramp(
            errors, *_ERRORS
        )
        for volume in np.flatnonzero(weights[number]).tolist():
            weights[number, volume] *= _abruptness(loss, place, volume)
        losses[number] = loss[place] * (weights[number] > 0)
    return Dropouts(slices.axis, losses, weights)


def _suspects(logs: np.ndarray, precision: np.ndarray, usual: float) -> tuple[np.ndarray, float]:
    """The volumes that fall short of what the rest predict, and the scale of the rest's errors.

    The worst is set aside first, since it also spoils the predictions of the others. Several can
    swell the scale so that they hide each other, so it counts as no more than the `usual` one.
    """
    suspects = np.zeros(len(logs), bool)
    while True:
        spreads = np.sqrt(np.maximum(np.diag(precision), 1e-300))
        errors = np.where(suspects, 0, -(precision @ logs) / spreads)
        scale = 1.4826 * float(np.median(np.abs(errors[~suspects])))
        errors[errors < _LEAST_LOSS / 3 * spreads] = 0
        worst = np.argmax(errors)
        stands_out = errors[worst] > _SUSPECT_ERRORS * min(scale, usual)
        if not stands_out or suspects.mean() >= _MOST_LOST_SHARE:
            return suspects, scale
        suspects[worst] = True
        precision = precision - np.outer(precision[worst], precision[worst]) / spreads[worst] ** 2


def _abruptness(losses: np.ndarray, place: int, volume: int) -> float:
    """How far, from 0 to 1, one of the `losses` (slices, volumes) ends as a dropout does.

    That is at once, on both sides. A head that has shifted darkens slices too, but by degrees and
    for many volumes. A deep dropout that resampling has spread still ends within two slices, and
    is over by the next volume.
    """
    shares = np.minimum(losses / losses[place, volume], 1)
    sides = shares[place::-1, volume], shares[place:, volume]

    def edge(side: np.ndarray) -> float:
        outside = np.argmax(side < 0.5)
        return side[outside - 1] - side[outside] if outside else side.min()

    around = [shares[place, v] for v in (volume - 1, volume + 1) if 0 <= v < shares.shape[1]]
    brief = 1 - max(*around, *(side[2] if len(side) > 2 else 0 for side in sides))
    deep = ramp(losses[place, volume] - _LEAST_LOSS - _LOSS_RAMP, 0, _LOSS_RAMP)
    return float(max(ramp(min(map(edge, sides)), *_ABRUPT), deep * ramp(brief, *_ABRUPT)))
