"""Cutting a mask into cubes, for statistics that need many nearby voxels."""

import numpy as np


def cube_edge(extent: np.ndarray, least_edge: int, voxels: int) -> int:
    """The edge of a cube that holds `voxels` of a volume of this `extent`, even a thin one."""
    edge = least_edge
    while np.prod(np.minimum(edge, extent)) < voxels and edge < extent.max():
        edge += 1
    return edge


def members(cubes: np.ndarray) -> list[np.ndarray]:
    """The rows in each cube, in C order, given each row's cube (rows, 3). Some may be empty."""
    shape = cubes.max(axis=0) + 1
    numbers = np.ravel_multi_index(tuple(cubes.T), shape)
    ends = np.cumsum(np.bincount(numbers, minlength=np.prod(shape)))
    return np.split(np.argsort(numbers, kind="stable"), ends[:-1])
