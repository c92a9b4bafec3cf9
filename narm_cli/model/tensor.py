"""Diffusion tensors, which choose the voxels for a response and test the gradient table."""

from dataclasses import dataclass

import numpy as np

from narm_cli.model.gradients import GradientTable
from narm_cli.model.lattice import Lattice
from narm_cli.model.scan import Scan
from narm_cli.runtime.parallel import for_chunks

# Above this b-value, tissue decays too differently from a tensor.
_HIGHEST_B = 1600
_LEAST_ATTENUATION = 1e-3
_ROWS, _COLUMNS = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class Tensors:
    """`eigenvalues` (voxels, 3) in mm²/s, falling, and main `axes` (voxels, 3) in scanner space."""

    eigenvalues: np.ndarray
    axes: np.ndarray

    @property
    def fa(self) -> np.ndarray:
        squares = np.maximum(np.sum(self.eigenvalues**2, axis=1), 1e-30)
        return np.sqrt(4.5 * np.var(self.eigenvalues, axis=1) / squares)

    @property
    def mean_diffusivity(self) -> np.ndarray:
        return self.eigenvalues.mean(axis=1)


def tensor_volumes(gradients: GradientTable) -> np.ndarray:
    """Which volumes a tensor is fitted to: the low shells, and more until they determine it."""
    for shell, b_value in enumerate(gradients.shells[1:], start=1):
        chosen = gradients.shell_of <= shell
        if b_value > _HIGHEST_B / 2 and gradients.select(chosen).distinct_directions >= 20:
            return chosen | (gradients.b_values <= _HIGHEST_B)
    return np.ones(len(gradients), bool)


def fit_tensors(scan: Scan, *, pooled: bool = False) -> Tensors:
    """Log-linear tensors of all voxels: quick enough for a whole brain. Unusable voxels get zero.

    With `pooled`, each is averaged with its face neighbours', so that an anisotropy which the
    neighbours do not share, as that of noise, mostly cancels.
    """
    volumes = tensor_volumes(scan.gradients) & ~scan.gradients.is_b0
    table = scan.gradients.select(volumes)
    products = table.directions[:, _ROWS] * table.directions[:, _COLUMNS]
    inverse = np.linalg.pinv(-table.b_values[:, None] * products * (1 + (_ROWS != _COLUMNS))).T
    usable, b0 = scan.usable(), scan.b0()
    elements = np.zeros((len(usable) + 1, 6), np.float32)  # The spare row serves index -1.

    def fit(rows: slice) -> None:
        own = np.arange(rows.start, rows.stop)[usable[rows]]
        attenuation = scan.signal[own][:, volumes] / b0[own, None]
        elements[own] = np.log(np.maximum(attenuation, _LEAST_ATTENUATION)) @ inverse

    for_chunks(len(usable), 8192, fit, "fitting tensors")
    lattice = Lattice(scan.voxels) if pooled else None
    tensors = Tensors(*np.empty((2, len(usable), 3), np.float32))

    def decompose(rows: slice) -> None:
        own = elements[rows]
        if lattice is not None:
            faces = lattice.faces(rows)
            own = (own + elements[faces].sum(axis=1)) / (1 + np.sum(faces >= 0, 1, keepdims=True))
        matrices = np.zeros((len(own), 3, 3))
        matrices[:, _ROWS, _COLUMNS] = own
        values, vectors = np.linalg.eigh(matrices, UPLO="U")
        tensors.eigenvalues[rows], tensors.axes[rows] = values[:, ::-1], vectors[:, :, -1]

    for_chunks(len(usable), 8192, decompose, "fitting tensors")
    return tensors


def refit_tensors(signal: np.ndarray, gradients: GradientTable) -> Tensors:
    """DIPY's weighted least-squares tensors of a few voxels, on all the given volumes."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    table = gradient_table(gradients.b_values, bvecs=gradients.directions)
    # In units of b=0, since DIPY's floor on the signal is absolute.
    attenuation = signal / signal[:, gradients.is_b0].mean(axis=1, keepdims=True)
    fit = TensorModel(table, min_signal=_LEAST_ATTENUATION).fit(attenuation.astype(np.float64))
    return Tensors(fit.evals, fit.evecs[:, :, 0])
