"""How much of a principal component to keep."""

import numpy as np


def optimal_gains(variances: np.ndarray, aspect: np.ndarray | float) -> np.ndarray:
    """Gavish and Donoho's factors, which give the least squared error under unit noise.

    `aspect` is the number of dimensions over that of the samples. The factor rises from zero, at
    the largest variance that pure noise would show, towards the Wiener filter's.
    """
    variances = np.maximum(variances, (1 + np.sqrt(aspect)) ** 2)
    return np.sqrt(np.maximum((variances - aspect - 1) ** 2 - 4 * aspect, 0)) / variances
