"""A small head with known tissues, written out from the compartments' formulas."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from narm_cli.model.scan import Scan
from tests import fibres

SHAPE = (24, 24, 18)
AXES = Rotation.from_rotvec([0.4, -0.7, 0.3]).as_matrix()

_PLACES = np.moveaxis(np.indices(SHAPE), 0, -1) - (np.array(SHAPE) - 1) / 2
_DEPTH = np.linalg.norm(_PLACES / (np.array(SHAPE) / 2), axis=-1)
WHITE, FLUID = _DEPTH < 0.8, _DEPTH > 1.15
GREY = ~WHITE & ~FLUID
PATCH = np.linalg.norm(_PLACES - [3, 0, 0], axis=-1) < 3.8
CORE = np.linalg.norm(_PLACES - [3, 0, 0], axis=-1) < 2.8
HEALTHY = WHITE & (_PLACES[..., 0] < -2)


@dataclass(frozen=True)
class Head:
    """White matter inside grey matter and fluid. Its fibres bend, but those in `PATCH` run along
    `AXES` with these `shares`. What the shares leave decays as grey matter does, with the b=0
    signal `lesion`. `grey` is that of grey matter itself, and both are over white matter's."""

    shares: tuple[float, ...] = (1.0,)
    lesion: float = 1.3
    grey: float = 1.3
    b_values: tuple[int, ...] = (1000,)
    directions: int = 40
    snr: float = 30
    bias: float = 0.0

    def scan(self) -> Scan:
        table = fibres.table(self.b_values, self.directions)
        b = table.b_values

        def bundle(axes):
            squares = (axes @ table.directions.T) ** 2
            return 0.6 * np.exp(-b * 2e-3 * squares) + 0.4 * np.exp(-b * (7e-4 + 8e-4 * squares))

        cortex = 0.8 * np.exp(-b * 1e-3) + 0.2 * np.exp(-b * 2.4e-4)
        signal = bundle(fibres.bending_axes(SHAPE, 3))
        signal[PATCH] = self.shares @ bundle(AXES[: len(self.shares)])
        signal[PATCH] += (1 - sum(self.shares)) * self.lesion * cortex
        signal[GREY], signal[FLUID] = self.grey * cortex, 2.5 * np.exp(-b * 3e-3)
        signal *= np.exp(self.bias * _PLACES[..., 1:2] / SHAPE[1])
        return fibres.scan_of(fibres.S0 * signal, table, fibres.S0 / self.snr)
