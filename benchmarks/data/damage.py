"""Ways in which a whole volume of a simulated head can be wrong."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.data.heads import Head

Damage = Callable[[np.ndarray, int], np.ndarray]
"""From a clean image (X, Y, Z, volumes) and a volume's number to what is measured in its place."""


def _striped(image: np.ndarray, volume: int, height: float = 200) -> np.ndarray:
    x, y, z = np.indices(image.shape[:3])
    return image[..., volume] + height * np.cos(1.3 * x + 0.7 * y + volume + z**2)


def _ghosted(image: np.ndarray, volume: int) -> np.ndarray:
    return image[..., volume] + 0.2 * np.roll(image[..., volume], image.shape[1] // 2, axis=1)


def _at_lower_b(image: np.ndarray, volume: int) -> np.ndarray:
    return image[..., volume] ** 0.7 * image[..., 0] ** 0.3


def _shaded(image: np.ndarray, volume: int) -> np.ndarray:
    return image[..., volume] * np.linspace(0.7, 1.3, len(image))[:, None, None]


# Volume 0 must be a b=0 volume, and the last but one a weighted one.
KINDS: dict[str, Damage] = {
    "15% too dark": lambda image, volume: 0.85 * image[..., volume],
    "Half as bright": lambda image, volume: 0.5 * image[..., volume],
    "Ghosted": _ghosted,
    "Striped": _striped,
    "Moved by a voxel": lambda image, volume: np.roll(image[..., volume], 1, axis=1),
    "Of another direction": lambda image, _: image[..., -2],
    "At 70% of its b-value": _at_lower_b,
    "A b=0 volume in its place": lambda image, _: image[..., 0],
    "Shaded from side to side": _shaded,
    "Blurred": lambda image, volume: ndimage.gaussian_filter(image[..., volume], 1.0),
}


def damaged(head: Head, kind: str, volumes: Sequence[int]) -> Head:
    """A head without noise, with that kind of damage in these volumes."""
    data = head.data.copy()
    for volume in volumes:
        data[..., volume] = KINDS[kind](head.data, volume)
    return replace(head, data=data)
