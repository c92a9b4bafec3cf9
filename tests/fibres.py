"""Simulated fibres, written out from the tensor formula rather than through narm's design."""

import numpy as np

from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import Responses, tensor_response
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels
from narm_cli.sphere import grids

EIGENVALUES = (1.7e-3, 0.3e-3)
S0 = 100.0


def random_axes(rng, *shape):
    axes = rng.normal(size=(*shape, 3))
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def table(b_values=(3000,), directions=60, b0_volumes=3):
    shells = [np.roll(grids.spiral(directions), k, axis=1) for k in range(len(b_values))]
    return GradientTable(
        np.concatenate([np.zeros((b0_volumes, 3)), *shells]),
        np.concatenate([np.zeros(b0_volumes), np.repeat(b_values, directions)]).astype(float),
    )


def fibre_signal(gradients, axes, eigenvalues=EIGENVALUES):
    """The signal (..., volumes) of single fibres along `axes` (..., 3)."""
    along, across = eigenvalues
    cosines = axes @ gradients.directions.T
    return S0 * np.exp(-gradients.b_values * (across + (along - across) * cosines**2))


def true_responses(gradients):
    return Responses(tensor_response(EIGENVALUES, S0, gradients.shells))


def scan_of(signal, gradients, sigma=0.0, seed=0, sides=(2, 2, 2)):
    """The scan of a clean `signal` (X, Y, Z, volumes), with Rician noise."""
    noise = sigma * np.random.default_rng(seed).normal(size=(2, *signal.shape))
    magnitude = np.hypot(signal + noise[0], noise[1]).astype(np.float32)
    voxels = Voxels(np.ones(signal.shape[:3], bool), np.diag([*sides, 1.0]))
    return Scan(voxels.take(magnitude), voxels, gradients)


def bending_axes(shape, degrees_per_voxel=4):
    """Axes (X, Y, Z, 3) that turn in one plane along x, and out of it along y."""
    x, y, _ = np.indices(shape) * np.radians(degrees_per_voxel)
    return np.stack([np.cos(x) * np.cos(y), np.sin(x) * np.cos(y), np.sin(y)], axis=-1)


def degrees_between(a, b):
    """The angle between the axes of matching vectors."""
    cosines = np.sum(a * b, axis=-1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)
    return np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))
