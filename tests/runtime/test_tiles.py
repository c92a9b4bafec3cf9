import numpy as np
import pytest
from scipy.linalg import block_diag

from narm_cli.runtime import tiles


@pytest.mark.parametrize("seed", range(5))
def test_tiled_product_is_the_block_diagonal_product(seed):
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=rng.integers(1, 12, 2)) for _ in range(3)]
    matrix = block_diag(*blocks)
    x, out = tiles.columns(matrix.shape[1]), tiles.columns(len(matrix))
    x[:] = rng.normal(size=x.shape)
    tiles.multiply(tiles.tile(*blocks), x, out)
    np.testing.assert_allclose(out[: len(matrix)], matrix @ x[: matrix.shape[1]], atol=1e-5)
