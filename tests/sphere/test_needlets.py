import numpy as np
from scipy.integrate import quad

from narm_cli.sphere import grids, needlets


def test_frame_has_the_papers_511_functions_and_reaches_degree_14():
    frame = needlets.frame(16)
    assert frame.shape == (153, 511)
    assert np.abs(frame[91:120]).max() > 1e-4
    assert not frame[120:].any()


def test_window_squares_sum_to_one():
    x = np.linspace(1, 8, 50)
    np.testing.assert_allclose(sum(needlets.window(x / 2**j) ** 2 for j in range(5)), 1)


def test_window_matches_direct_quadrature():
    def integral(upper):
        return quad(lambda t: np.exp(-1 / (1 - t * t)), -1, upper)[0]

    expected = np.sqrt(integral(3 - 4 * 1.25 / 2) / integral(1))
    np.testing.assert_allclose(needlets.window(np.array([1.25])), expected, rtol=1e-8)


def test_frame_is_nearly_tight_up_to_degree_8():
    frame = needlets.frame(8)[1:]
    # One axis of each antipodal pair holds half of the energy.
    np.testing.assert_allclose(2 * frame @ frame.T, np.eye(44), atol=0.1)


def test_healpix_rings_lie_where_the_standard_puts_them():
    heights, counts = np.unique(grids.healpix(2)[:, 2].round(9), return_counts=True)
    np.testing.assert_allclose(heights, [0, 1 / 3, 2 / 3, 11 / 12], atol=1e-8)
    assert counts.tolist() == [4, 8, 8, 4]
