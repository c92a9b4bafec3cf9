"""Volumes within which the head moved. Scanners take the odd and the even slices in two packets,
so such a volume is jagged across its slices. Each of its packets then gets a pose of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from narm_cli.calibration.acquisition.images import Images
from narm_cli.calibration.selection import among_peers
from narm_cli.runtime.parallel import for_chunks

WHOLE = -1
# A volume is parted if it is this many times as jagged across one axis as its peers are.
_JAGGED = 2.0


@dataclass(frozen=True, eq=False)
class Frames:
    """The `volumes` and `packets` of the frames: `WHOLE`, or the parity of slices across `axis`."""

    volumes: np.ndarray
    packets: np.ndarray
    axis: int

    def of(self, volume: int) -> np.ndarray:
        return np.flatnonzero(self.volumes == volume)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each volume, that of its frames' `values` (frames, ...)."""
        numbers = np.arange(self.volumes[-1] + 1)
        first, after = (np.searchsorted(self.volumes, numbers, side) for side in ("left", "right"))
        return (values[first] + values[after - 1]) / 2

    def holds(self, frame: int, slices: np.ndarray) -> np.ndarray:
        return (slices % 2 == self.packets[frame]) | (self.packets[frame] == WHOLE)

    def image(self, frame: int, volume: np.ndarray) -> np.ndarray:
        """A frame from the image of its `volume`. A packet's gaps get its neighbouring slices."""
        if self.packets[frame] == WHOLE:
            return volume
        own = self.holds(frame, np.arange(volume.shape[self.axis]))
        between = ndimage.convolve1d(volume, [0.5, 0, 0.5], self.axis, mode="mirror")
        return np.where(own.reshape(-1, *[1] * (2 - self.axis)), volume, between)


def find_frames(
    images: Images, reduce: Callable[[np.ndarray], np.ndarray], may_part: bool
) -> tuple[Frames, np.ndarray]:
    """The frames, and the image of each as `reduce` makes it."""
    table = images.scan.gradients
    reduced = np.empty((len(table), *reduce(images.known.astype(np.float32)).shape), np.float32)
    jags = np.ones((len(table), 3))

    def look(chunk: slice) -> None:
        for volume in range(chunk.start, chunk.stop):
            image = images.image(volume)
            reduced[volume] = reduce(image)
            if may_part:
                jags[volume] = [_jaggedness(image, axis) for axis in range(3)]

    for_chunks(len(table), 2, look, "reading the volumes")
    jags /= np.transpose([among_peers(own, table) for own in jags.T])
    jags /= np.median(jags, axis=1, keepdims=True)
    axis = int(np.argmax(np.sum(jags > _JAGGED, axis=0)))
    counts = 1 + (jags[:, axis] > _JAGGED)
    volumes = np.repeat(np.arange(len(table)), counts)
    packets = np.where(counts[volumes] > 1, np.diff(volumes, prepend=-1) == 0, WHOLE)
    frames = Frames(volumes, packets, axis)
    reduced = reduced[volumes] if counts.max() > 1 else reduced
    for frame in np.flatnonzero(packets != WHOLE).tolist():
        reduced[frame] = reduce(frames.image(frame, images.image(volumes[frame])))
    return frames, reduced


def _jaggedness(image: np.ndarray, axis: int) -> float:
    """The energy of a zigzag across the slices. Fourth differences keep little of the anatomy."""
    lines = np.moveaxis(image, axis, 0)[:, ::3, ::3].astype(np.float64)
    return float(np.mean(np.diff(lines, 4, axis=0) ** 2)) + 1e-60
