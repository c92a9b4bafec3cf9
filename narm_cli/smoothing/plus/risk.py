"""Choosing among estimates of one signal by Stein's unbiased estimate of their squared error."""

import numpy as np


def least_risk_shares(changes: np.ndarray, own_weights: np.ndarray) -> np.ndarray:
    """The shares, none negative and one in all, of the blend with the least risk.

    `changes` (estimates, n) is what each estimate adds to the data, scaled so that a sum of
    squares is a mean in units of the noise variance. `own_weights` (estimates,) is the mean
    covariance of each estimate with the noise. The risk is ‖change‖² + 2·own weight − 1.
    """
    from scipy.optimize import nnls

    gram = changes.astype(np.float64) @ changes.T
    # A stiff spring holds the sum at one, and a weak one shares out between equal estimates.
    stiff = 1e4 * (1 + gram.diagonal().min())
    root = np.linalg.cholesky(gram + stiff + np.diag(1e-4 + 1e-6 * gram.diagonal()))
    shares = nnls(root.T, np.linalg.solve(root, stiff - own_weights))[0]
    return shares / shares.sum()
