"""Folding a grid by its mirror symmetry, which makes its SH transform four times cheaper.

The icosphere and the HEALPix grids are symmetric under x → −x and y → −y, and each harmonic is
even or odd under each. So the values at the four mirror images of an axis are the sums, with
signs, of four partial sums at that axis: one for each parity class of harmonics.
"""

import numpy as np

from narm_cli.sphere import harmonics


def parity_classes(lmax: int) -> np.ndarray:
    """Each harmonic's class: 1 if it is odd in x, plus 2 if it is odd in y."""
    phase = harmonics.phases(lmax)
    odd_in_y = phase < 0
    return (np.abs(phase) + odd_in_y) % 2 + 2 * odd_in_y


def fold(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One axis from each set of mirror images, and the share of its four images that differ.

    The share is 1 in general, ½ on a mirror plane and ¼ on a coordinate axis.
    """
    _, first, sizes = np.unique(
        np.round(np.abs(axes), 9), axis=0, return_index=True, return_counts=True
    )
    return np.abs(axes[first]), sizes / 4
