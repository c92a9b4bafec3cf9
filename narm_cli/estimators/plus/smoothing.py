"""How narm-plus smooths: several estimates of the signal, blended for the least estimated error.

Signals here are in units of the noise. Their coordinates fall into *bands*: the isotropic ones,
and then those that are mostly of SH order 2, 4, 6 and so on.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.estimators.plus.candidates import KINDS, LINEAR, Candidates
from narm_cli.estimators.plus.settings import Settings
from narm_cli.model.lattice import RowFinder
from narm_cli.model.voxels import Voxels
from narm_cli.smoothing.plus.learned_filter import Patches, learn_filter
from narm_cli.smoothing.plus.risk import least_risk_shares

STEPS, RATE = 1, 2.7

# The candidates are tried on this many voxels, about the middle of the fibres.
_TRIAL_VOXELS = 12_000
# The size of the noise that is added to see how an estimate responds to it.
_PROBE = 0.1
# The learned filter takes the bands up to order 6. Beyond, a scan hardly has any signal.
_FILTERED_BANDS = 4
_DENOISED_RISK = 3


@dataclass(frozen=True, eq=False)
class Blend:
    """The smoothed `signals`, and how they came about.

    Attributes:
        own_weights: For each coordinate, the weight of a voxel's own noise in its estimate. That
            is also the estimate's squared error.
        noise_left: The variance that pure noise leaves in a coordinate of order 2.
        neighbours: Each voxel's effective number of voxels smoothed, at orders 2 and 4.
        importance: How much each voxel counts in what is learned: little where no fibre is near.
        shares: Each kind of estimate's share, at orders 2 and 4.
    """

    signals: np.ndarray
    own_weights: np.ndarray
    noise_left: float
    neighbours: np.ndarray
    importance: np.ndarray
    shares: dict[str, list[float]]

    @classmethod
    def unsmoothed(cls, signals: np.ndarray) -> "Blend":
        ones = np.ones(len(signals), np.float32)
        return cls(signals, np.ones(signals.shape[1]), 1.0, ones, ones, {})


def smooth(inputs: FitInputs, signals: np.ndarray, radius: float, settings: Settings) -> Blend:
    """Give each band the blend of the `Candidates` that has the least estimated risk."""
    voxels, bands = inputs.scan.voxels, inputs.design.bands
    correlation = inputs.calibration.noise.correlation
    importance = _importance(signals[:, bands[1]], voxels)
    patches = Patches(correlation, bands[1].stop, bands[:_FILTERED_BANDS][-1].stop)
    factor = 1 if inputs.options.gamma is None else inputs.options.gamma
    gammas = [factor / width for width in settings.bandwidths]

    def candidates_for(data: np.ndarray) -> Candidates:
        learned = None
        if settings.learned:
            learned = learn_filter(data, voxels.coordinates, importance, patches)
        return Candidates(learned, gammas, radius, bands[1].start, correlation.redundancy)

    candidates, trial = candidates_for(signals), voxels.central(importance, _TRIAL_VOXELS)
    region, probed = voxels.select(trial), signals.copy()
    probe = _noise_like(inputs, region)
    probed[trial] += _PROBE * probe
    tried = candidates.each(signals[trial], region)
    # The filter is learned anew, since it has seen the noise that it is judged on.
    responses = (candidates_for(probed).each(probed[trial], region) - tried) / _PROBE
    del probed

    weights = importance[trial] / importance[trial].sum()
    shares, own_weights = np.empty_like(tried[:, 0]), np.empty(signals.shape[1])
    # Noise that a denoiser has left lies in the signal's main components, unlike the nudge. The
    # low-rank candidates keep all of it.
    handicap = settings.risk_inflation + _DENOISED_RISK * inputs.calibration.noise.levels.low_rank
    inflations = 1 + handicap * (np.arange(len(tried)) >= LINEAR)
    for band in bands:
        own = np.einsum("evk,vk,v->e", responses[:, :, band], probe[:, band], weights)
        own = np.maximum(own / own[0], 0)
        changes = tried[:, :, band] - tried[0, :, band]
        changes *= np.sqrt(weights / changes.shape[2])[:, None]
        best = least_risk_shares(changes.reshape(len(tried), -1), own * inflations)
        shares[:, band], own_weights[band] = best[:, None], min(best @ own, 1)
    left = np.einsum("evk,ek->vk", responses[:, :, bands[1]], shares[:, bands[1]])
    noise_left = float(np.mean(left**2) / np.mean(probe[:, bands[1]] ** 2))
    del tried, responses

    blend, kept = candidates.blended(signals, voxels, shares)
    kept *= own_weights[bands[1].start : bands[:3][-1].stop].mean()
    named = {
        kind: [round(float(shares[rows, band.start].sum()), 2) for band in bands[1:3]]
        for kind, rows in KINDS.items()
    }
    return Blend(blend, own_weights, noise_left, 1 / np.clip(kept, 1e-3, 1), importance, named)


def _importance(order2: np.ndarray, voxels: Voxels) -> np.ndarray:
    """From 0 to 1, by the neighbours' energy at order 2. The voxel's own noise has no say."""
    faces = RowFinder(voxels.coordinates, 1).faces(slice(None))
    energy = np.append(np.mean(order2**2, axis=1) - 1, np.float32(0))
    around = np.maximum(energy[faces].sum(axis=1) / np.maximum((faces >= 0).sum(axis=1), 1), 1e-3)
    return (around / (around + around.mean())).astype(np.float32)


def _noise_like(inputs: FitInputs, region: Voxels) -> np.ndarray:
    """Seeded noise with the scan's correlation, which does not depend on the volumes' order."""
    design = inputs.design
    first, draws = design.shell_count, design.shell_count + design.fibres.shape[1] - 1
    correlation = inputs.calibration.noise.correlation
    noise = correlation.draw(region.coordinates, draws, np.random.default_rng(0))
    left, _, right = np.linalg.svd(design.fibres[first:, 1:], full_matrices=False)
    return np.hstack([noise[:, :first], noise[:, first:] @ (left @ right).T.astype(np.float32)])
