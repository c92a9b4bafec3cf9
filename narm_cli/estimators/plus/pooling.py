"""How narm-plus pools signals: the smoothing loop, with parts that follow the noise level.

Amounts here are relative to a voxel's *contrast*: the norm of its anisotropic signal over σ.
"""

from dataclasses import dataclass

import numpy as np

from narm_cli.estimators.inputs import FitInputs
from narm_cli.model.lattice import Lattice
from narm_cli.smoothing import pooling, similarity
from narm_cli.smoothing.estimates import Pooled, padded
from narm_cli.smoothing.loop import Recipe, first_estimates, smooth
from narm_cli.smoothing.pilot import low_rank

_MOST_GAIN = 3.0
# Beyond this contrast a voxel's own directions are as exact as the deconvolution can show them.
_CLEAN_CONTRAST = 80.0


@dataclass(frozen=True, kw_only=True)
class Pooling:
    """The settings of the pooling. Only the benchmark of each part's worth changes them.

    Attributes:
        steps, rate: Step s has the radius rate**s.
        pilot: Whether to begin from a low-rank estimate rather than from the raw signal.
        noise_width, contrast_width: A neighbour's weight falls by e at a squared distance of
            σ²·(noise_width + contrast_width·contrast). The first term admits what noise explains.
            The second admits gentle bends, and still shrinks with σ, so clean scans stay sharp.
        least_ridge, ridge: The plane's slopes have the ridge least_ridge + ridge/contrast².
        detail, most_detail: What the pilot cut off is taken to have a standard deviation of
            σ·min(detail·contrast, most_detail). That sets how much of it pooling brings back.
        own_size: Whether to borrow only the shape of the signal, and keep the voxel's own size.
    """

    steps: int = 1
    rate: float = 2.7
    pilot: bool = True
    noise_width: float = 5.0
    contrast_width: float = 2.5
    least_ridge: float = 0.003
    ridge: float = 2.0
    detail: float = 0.04
    most_detail: float = 0.45
    own_size: bool = True


def pool(
    inputs: FitInputs, data: Pooled, radii: list[float], settings: Pooling
) -> tuple[Pooled, np.ndarray]:
    """The pooled signals, and the best guess at each voxel's own signal that they give."""
    if not radii:
        return data, data.signals
    anisotropic = slice(inputs.design.shell_count, inputs.design.basis.shape[1])
    sigma, voxels = np.sqrt(data.variances), inputs.scan.voxels
    pilot = data.signals
    if settings.pilot:
        pilot = padded(low_rank(pilot[:, : anisotropic.stop], sigma, voxels.coordinates))
    contrast = np.linalg.norm(pilot[:, anisotropic], axis=1) / sigma + np.float32(1e-3)
    bends = contrast / (1 + contrast / _CLEAN_CONTRAST)
    gammas = 1 / (sigma * np.sqrt(settings.noise_width + settings.contrast_width * bends))
    if inputs.options.gamma is not None:
        gammas = inputs.options.gamma * gammas

    def local_linear(data: Pooled, neighbours: pooling.Neighbours) -> Pooled:
        own = contrast[neighbours.table[:, 0]]
        weights = pooling.plane_weights(neighbours, settings.least_ridge + settings.ridge / own**2)
        pooled = pooling.combine(data, neighbours.table, weights)
        # The pilot has less noise but lacks detail, which shows once enough voxels are pooled.
        denoised = pooling.weighted_sums(pilot, neighbours.table, weights)
        evidence = pooled.neighbours * np.minimum(settings.detail * own, settings.most_detail) ** 2
        pooled.signals[:] += (denoised - pooled.signals) / (1 + evidence[:, None])
        return pooled

    def describe(rows: np.ndarray, pooled: Pooled) -> tuple[np.ndarray, np.ndarray]:
        return pooled.signals[:, anisotropic], np.zeros(len(rows), bool)

    lattice, distance = Lattice(voxels, radii[-1]), similarity.euclidean(np.asarray)
    start = first_estimates(
        lattice, data, distance, pilot[:, anisotropic], np.zeros(len(sigma), bool)
    )
    recipe = Recipe(radii, distance, describe, lambda _: gammas, pool=local_linear)
    pooled = smooth(lattice, data, start, recipe).pooled
    if not settings.own_size:
        return pooled, pooled.signals
    return pooled, _with_shape_of(pilot, pooled.signals, anisotropic)


def _with_shape_of(own: np.ndarray, pooled: np.ndarray, anisotropic: slice) -> np.ndarray:
    """`own`, with its anisotropic part projected on that of `pooled`.

    Directions change slowly along a bundle, but the amount of fibre drops within one voxel at
    its edge.
    """
    shape = pooled[:, anisotropic]
    overlap = np.einsum("vk,vk->v", shape, own[:, anisotropic])
    gains = overlap / np.maximum(np.einsum("vk,vk->v", shape, shape), 1e-30)
    signals = own.copy()
    signals[:, anisotropic] = shape * np.clip(gains, 0, _MOST_GAIN)[:, None]
    return signals
