"""Whether a voxel holds any fibre, by what the scan as a whole shows of noise and of fibres."""

import numpy as np

# The pooled degree 2 has one of these multiples of the noise variance. The first means no fibre,
# and is over one since some signal leaks from next door.
_VARIANCES = 1.2 * 4.0 ** np.arange(9)
# As the probability of a fibre rises over this range, the FOD grows from nothing to its full size.
_IMPROBABLE, _CERTAIN = 0.15, 0.9
_HALF_SQUARES = np.geomspace(0.01, 1e6, 1000)
_ROUNDS = 200


def fibre_presence(degree2: np.ndarray, noise_variance: float, fanning: float) -> np.ndarray:
    """From 0 to 1, for each row of coordinates of degree 2.

    The prior is a mixture of Gaussians, whose shares are fitted to all rows by EM. Where the scan's
    `fanning` nears 1, as a brain's does, faint fibres are everywhere. An FOD
    then only shrinks, however improbable it is.
    """
    halves = np.einsum("vk,vk->v", degree2, degree2) / (2 * noise_variance)
    counts = np.histogram(halves, np.r_[0, _HALF_SQUARES[:-1], np.inf])[0]
    logs = -_HALF_SQUARES[:, None] / _VARIANCES - degree2.shape[1] / 2 * np.log(_VARIANCES)
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares = np.ones(len(_VARIANCES))
    for _ in range(_ROUNDS):
        posterior = likelihoods * shares
        posterior /= posterior.sum(axis=1, keepdims=True)
        shares = counts @ posterior + 0.1
    presence = np.interp(1 - posterior[:, 0], (_IMPROBABLE * (1 - fanning), _CERTAIN), (0, 1))
    return np.interp(halves, _HALF_SQUARES, presence).astype(np.float32)
