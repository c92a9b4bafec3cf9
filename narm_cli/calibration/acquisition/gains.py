"""The gain of each volume: a step where runs were joined, a drift, or one of its own.

The mean signal of many voxels is a smooth function of the gradient, and the same at every b=0.
What departs from that is gain, unless it grows with the tissue's decay, as a wrong b-value's does.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from narm_cli.calibration.acquisition.comparison import Group
from narm_cli.calibration.acquisition.series import CLEAR, Measured, shrink
from narm_cli.calibration.prediction import TOLERATED_ERROR, SignalPrior
from narm_cli.calibration.selection import like_volumes
from narm_cli.model.scan import SAMPLED_VOXELS

_FEWEST_VOXELS, _ENOUGH_VOXELS = 8, 1200


def find_gains(
    signal: np.ndarray, places: np.ndarray, prior: SignalPrior
) -> tuple[np.ndarray, np.ndarray]:
    """The log gains against the first b=0 volume, and which volumes are at another b-value, from
    the `signal` of some voxels that have lost nothing, at these `places`."""
    table = prior.table
    groups = [Group.of(own, replace(prior, table=table.select(own))) for own in like_volumes(table)]
    order = np.argsort(np.concatenate([group.frames for group in groups]))
    # No gain can be told from what b does.
    vectors = block_diag(*(g.vectors[:, g.bands[0].stop :] for g in groups))[order]
    contrast = np.concatenate([g.contrast[g.bands[0].stop :] for g in groups])[:, None]
    contrast = contrast / contrast.max() + 1e-3
    weighted = signal[:, ~table.is_b0].mean(axis=1)
    decays = np.log(signal[:, table.is_b0].mean(axis=1) / np.maximum(weighted, 1e-30))
    by_decay = np.argsort(decays, kind="stable")
    tissue = by_decay[weighted[by_decay] >= np.quantile(weighted, 0.75) / 2]
    gains, wrong_b = np.zeros(len(table)), np.zeros(len(table), bool)
    if (third := len(tissue) // 3) < _FEWEST_VOXELS:
        return gains, wrong_b
    # Where every voxel has the same fibres, nothing tells their pattern from one of gains.
    shapes = signal[tissue] @ vectors / np.maximum(weighted[tissue, None], 1e-30)
    variety, rest = shapes.var(axis=0) @ np.c_[contrast, 1.01 - contrast]
    if variety / contrast.sum() <= (1.2 + CLEAR / third**0.5) * rest / np.sum(1.01 - contrast):
        return gains, wrong_b

    # The fewer the voxels, the less their fibres average out.
    least = TOLERATED_ERROR * max(SAMPLED_VOXELS / len(signal), 1) ** 0.5

    def logs_in(rows: np.ndarray) -> np.ndarray:
        """Of the means (volumes, 2) of alternate `rows`, whose difference shows the noise."""
        means = np.transpose([signal[rows[k::2]].mean(axis=0) for k in (0, 1)])
        return np.log(np.maximum(means, 1e-3 * np.abs(means).mean() + 1e-30))

    def real_part(logs: np.ndarray) -> np.ndarray:
        noise = np.median((np.diff(logs).T @ vectors) ** 2) / 2 + (TOLERATED_ERROR / 8) ** 2
        measured = Measured(vectors, np.full(contrast.shape, noise), contrast)
        found = shrink(logs.mean(axis=1, keepdims=True), measured, slice(0, 1))[0][:, 0]
        return (found - found[np.argmax(table.is_b0)]) * (np.ptp(found) > least)

    # Fibres hide the gains, and the gains hide which tissue has no fibres. So they take turns.
    for _ in range(3):
        anisotropy = (signal[tissue] * np.exp(-gains) @ vectors) ** 2 @ contrast[:, 0]
        gains = real_part(logs_in(np.sort(tissue[np.argsort(anisotropy, kind="stable")[:third]])))
        if not gains.any():
            return gains, wrong_b
    # A gain is the same everywhere, unlike what a head that moves among the coils does.
    pattern = vectors @ (gains @ vectors / contrast[:, 0])
    for halves in np.array_split(np.argsort(places, axis=0, kind="stable"), 2):
        if min(pattern @ logs_in(half).mean(axis=1) for half in halves.T) < pattern @ gains / 2:
            return 0 * gains, wrong_b
    for fast in (tissue[-third:], by_decay[-max(len(signal) // 20, _FEWEST_VOXELS) :]):
        excess = real_part(logs_in(fast) - logs_in(tissue[:third]))
        # What a wrong b-value would give, as far as the noise floor lets it.
        ratio = min(decays[fast].mean() / max(decays[tissue[:third]].mean(), 0.1) - 1, 1)
        wrong_b |= (
            np.minimum(gains**2 / 4, excess * gains - ratio * gains**2 / 2) > TOLERATED_ERROR**2
        )
    # In a small crop, many volumes that follow the tissue are a sign of its own fibres.
    if len(signal) < _ENOUGH_VOXELS and wrong_b.sum() > 2:
        return 0 * gains, np.zeros(len(table), bool)
    return gains, wrong_b
