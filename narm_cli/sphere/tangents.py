"""The planes that touch the sphere."""

import numpy as np


def tangents(axes: np.ndarray) -> np.ndarray:
    """Two unit vectors (2, ..., 3) at right angles to each other and to each of the unit `axes`."""
    one = np.cross(axes, np.eye(3, dtype=axes.dtype)[np.abs(axes).argmin(axis=-1)])
    one /= np.linalg.norm(one, axis=-1, keepdims=True)
    return np.stack([one, np.cross(axes, one)])
