"""The noise of a scan as a fit meets it: after zero-filling, denoising or interpolation too."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from narm_cli.calibration.copies import without_copies
from narm_cli.calibration.noise.correlation import SURVEYED_VOXELS, coordinates_of, correlation_in
from narm_cli.calibration.noise.denoising import Denoising, denoising_in
from narm_cli.calibration.noise.given import plausible_range, questioned
from narm_cli.calibration.noise.levels import noise_weights
from narm_cli.calibration.noise.plateau import blocks_of, plateau_map
from narm_cli.calibration.selection import among_peers
from narm_cli.model import rician
from narm_cli.model.correlation import Correlation
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan, sample_signals

# Magnitudes are never negative, but interpolation makes a few so.
_MOST_NEGATIVE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of each voxel, in raw units.

    Attributes:
        sigma: Its level in the signal's part of harmonic degree 2, which matters most. In a scan
            that was not denoised, that is the outermost shell's σ before the magnitude is taken.
        floors: The σ of the Rician floor; zero for real values.
        correlation: How alike it is between voxels.
        denoising: The signs of a denoiser, which leaves less noise at higher degrees.
        weights: For each volume, the factor that brings its noise to `sigma`; None if all are 1.
    """

    sigma: np.ndarray
    floors: np.ndarray
    correlation: Correlation
    denoising: Denoising
    weights: np.ndarray | None = None

    def record(self) -> dict[str, Any]:
        """What was found beyond the level, as plain values for a sidecar."""
        record: dict[str, Any] = {
            "correlation": (self.correlation.lags[:, 0].round(2) + 0.0).tolist(),
            "denoised": round(self.denoising.evidence, 2),
            "over_plateau": round(float(np.sqrt(self.denoising.degree2)), 2),
        }
        if self.weights is not None:
            levels = 1 / self.weights
            record["volume_levels"] = [round(float(v), 2) for v in (levels.min(), levels.max())]
        return record


def describe_noise(record: Mapping[str, Any]) -> str:
    """A `Noise.record` in words; empty if the noise is as a scanner's raw image has it."""
    sentences = []
    if max(record["correlation"]) > 0.02:
        along = "{:.2f}, {:.2f} and {:.2f}".format(*record["correlation"])
        sentences.append(
            f"The noise of adjacent voxels correlates by {along} along R, A and S, as after "
            "interpolation or zero-filling. narm-plus allows for that."
        )
    # Less evidence than raises σ by a twentieth changes nothing that is worth a sentence.
    if record["denoised"] >= 0.5 or record["over_plateau"] > 1.05:
        verdict = "looks denoised" if record["denoised"] >= 0.5 else "shows weak signs of denoising"
        sentences.append(
            f"The scan {verdict} (evidence {record['denoised']:.2f} of 1): the noise that is "
            f"left in its signal is taken as {record['over_plateau']:.1f} times that beside it."
        )
    if levels := record.get("volume_levels"):
        sentences.append(
            "The volumes differ in noise, from {:.2f} to {:.2f} times σ. narm-plus weighs them "
            "accordingly.".format(*levels)
        )
    return " ".join(sentences)


def measure_noise(scan: Scan, given: np.ndarray | None = None) -> Noise:
    """The noise of a scan whose voxels are all usable, at the `given` level if there is one."""
    magnitude, correlation, denoising = is_magnitude(scan), Correlation(), Denoising()
    if (found := coordinates_of(scan)) is not None:
        correlation = correlation_in(found)
        denoising = denoising_in(found, correlation)
    redundancy, weights = correlation.redundancy, np.ones(len(scan.gradients))
    grid = blocks_of(scan, redundancy)
    if denoising.evidence < 1:
        # What a denoiser leaves of a volume's own noise tells nothing of how much it kept.
        weights = noise_weights(scan, grid, magnitude, redundancy) ** (1 - denoising.evidence)
    sigma = plateau_map(scan, grid, weights, magnitude, redundancy)
    sigma *= np.float32(denoising.over(float(np.median(sigma))))
    if given is not None:
        plausible = plausible_range(float(np.median(sigma)), found, denoising)
        sigma, magnitude = questioned(given, scan, magnitude, plausible)
    correlation, weights = denoising.where_signal_is(correlation), _trusted(weights, scan.gradients)
    unequal = weights if (weights != 1).any() else None
    return Noise(sigma, sigma * magnitude, correlation, denoising, unequal)


def _trusted(weights: np.ndarray, table: GradientTable) -> np.ndarray:
    """None above the upper quartile of its peers'. A lone quiet volume is likelier to have been
    filled in from the others than to have been measured better."""
    return np.minimum(weights, among_peers(weights, table, 0.75))


def estimate_noise(scan: Scan) -> np.ndarray:
    """`Noise.sigma` for any scan. Voxels that are not usable get the median."""
    usable = scan.usable()
    sigma = measure_noise(scan.select_voxels(usable)).sigma
    everywhere = np.full(len(usable), np.median(sigma), np.float32)
    everywhere[usable] = sigma
    return everywhere


def clear_of_noise(scan: Scan) -> np.ndarray:
    """Which voxels have a b=0 signal that pure noise would hardly ever give."""
    usable = scan.usable()
    if not usable.any():
        return usable
    b0 = np.where(usable, scan.b0(), 0)
    # Scanners damp the background, so σ is taken from a glance at the middle of the tissue.
    middle = usable & scan.voxels.central(b0, SURVEYED_VOXELS)
    bright = b0[middle] >= b0[middle].mean(dtype=np.float64) * 0.999
    sigma = np.median(measure_noise(without_copies(scan.select_voxels(middle))[0]).sigma[bright])
    spread = np.sqrt((2 - rician.FLOOR**2) / scan.gradients.is_b0.sum())
    return b0 > sigma * max(rician.FLOOR + 4 * spread, 3.0)


def is_magnitude(scan: Scan) -> bool:
    """Whether the scan has a noise floor. Real-valued data show by their negative values."""
    outermost = sample_signals(scan)[:, scan.gradients.shell_of == len(scan.gradients.shells) - 1]
    return bool(np.mean(outermost < 0) < _MOST_NEGATIVE_SHARE)
