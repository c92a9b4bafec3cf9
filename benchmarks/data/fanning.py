"""The anatomy phantom with the fans and the uneven tissue of a real brain.

Each voxel's fibres are spread by a heat kernel of its own, and have their own microstructure.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, special

from benchmarks.data.anatomy import Anatomy, anatomy
from narm_cli.model.gradients import GradientTable
from narm_cli.model.voxels import Voxels
from narm_cli.sphere import harmonics

# Of the kernel's t, the stick's share, its diffusivity in mm²/s, and the factor on S0.
_RANGES = np.array([(0, 0.07), (0.48, 0.73), (1.95e-3, 2.45e-3), (0.9, 1.1)])
_SMOOTHNESS = 1.5
_SIGNAL_LMAX = 14


@dataclass(frozen=True, eq=False)
class FannedAnatomy(Anatomy):
    """`fields` (voxels, 4) has a column for each of `_RANGES`."""

    fields: np.ndarray

    @property
    def dispersion(self) -> np.ndarray:
        """The t by which each voxel's FOD is damped at order l, as exp(−t·l(l+1))."""
        return self.fields[:, 0]

    def fods(self, lmax: int) -> np.ndarray:
        n = harmonics.orders(lmax)
        return super().fods(lmax) * np.exp(-np.outer(self.dispersion, n * (n + 1)))

    def fibre_signal(self, table: GradientTable) -> np.ndarray:
        _, share, along, gain = self.fields.T[:, :, None]
        cosines, weights = np.polynomial.legendre.leggauss(32)
        to_spectrum = np.polynomial.legendre.legvander(cosines, _SIGNAL_LMAX) * weights[:, None]
        fods, signal = self.fods(_SIGNAL_LMAX), np.empty((len(share), len(table)))
        for b in np.unique(table.b_values):
            stick = np.exp(-b * along * cosines**2)
            profile = share * stick + (1 - share) * np.exp(-b * (6e-4 + 1e-3 * cosines**2))
            spectrum = 2 * np.pi * (profile @ to_spectrum)[:, harmonics.orders(_SIGNAL_LMAX)]
            volumes = table.b_values == b
            basis = harmonics.basis(table.directions[volumes], _SIGNAL_LMAX)
            signal[:, volumes] = (fods * spectrum) @ basis.T
        return gain * signal

    def holding(self, finer: Anatomy, rows: np.ndarray) -> "FannedAnatomy":
        return FannedAnatomy(finer.voxels, finer.fibres, finer.csf, self.fields[rows])


def uniform_field(
    voxels: Voxels, limits: Sequence[float], rng: np.random.Generator, scale: float = _SMOOTHNESS
) -> np.ndarray:
    """Random values between two `limits`, which are smooth over `scale` voxels."""
    field = ndimage.gaussian_filter(rng.normal(size=voxels.shape), scale, mode="wrap")
    return limits[0] + (limits[1] - limits[0]) * special.ndtr(voxels.take(field / field.std()))


@cache
def fanned(brain: str) -> FannedAnatomy:
    """Each field is uniform over its range, smooth over 1.5 voxels, and seeded by the brain."""
    sharp, rng = anatomy(brain), np.random.default_rng(zlib.crc32(brain.encode()))
    fields = [uniform_field(sharp.voxels, limits, rng) for limits in _RANGES]
    return FannedAnatomy(sharp.voxels, sharp.fibres, sharp.csf, np.column_stack(fields))
