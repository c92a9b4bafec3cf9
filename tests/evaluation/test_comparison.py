import logging

import numpy as np
import ot
import pytest

from narm_cli.errors import InputError
from narm_cli.estimators.peaks import find_peaks
from narm_cli.evaluation import comparison
from narm_cli.evaluation.comparison import compare, distance_map
from narm_cli.model.fod import Fod
from narm_cli.model.voxels import Voxels
from narm_cli.sphere import distances, harmonics

FOUR_PEAKS = [0, 45, 90, 135]


def fod(*voxels, lmax=12):
    """Each voxel is a list of fibres, as angles in degrees within one plane."""
    order, rows = harmonics.orders(lmax), []
    for angles in map(np.radians, voxels):
        axes = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        rows.append(harmonics.basis(axes, lmax).sum(axis=0) * np.exp(-order * (order + 1) / 50))
    return Fod(np.array(rows, np.float32), Voxels(np.ones((len(rows), 1, 1), bool), np.eye(4)))


def test_an_image_agrees_with_itself_at_any_scale():
    image = fod([0], [0, 70], [])
    result = compare(image, Fod(4 * image.coefficients, image.voxels))
    assert (result.voxels, result.same_peak_count, result.ot_voxels) == (2, 1, 2)
    assert max(result.median_angle, result.median_hellinger, result.median_ot) < 1e-3


def test_turning_a_fibre_costs_about_the_angle():
    result = compare(fod([0]), fod([30]))
    assert result.median_angle == pytest.approx(30, abs=0.01)
    assert result.median_ot == pytest.approx(np.radians(30), rel=0.1)


def test_the_exact_distance_is_pots_on_the_whole_problem():
    a, b = fod([0, 50]), fod([20])
    p, q = (distances.probabilities(image.coefficients)[0] for image in (a, b))
    result = compare(a, b)
    assert result.median_ot == pytest.approx(ot.emd2(p, q, distances.ground_cost()), rel=1e-6)
    assert result.median_hellinger == pytest.approx(np.sqrt(1 - np.sqrt(p * q).sum()))


def test_regularisation_raises_the_distance_a_little():
    exact, paper, loose = (compare(fod([0]), fod([30]), kappa=k).median_ot for k in (0, 0.005, 0.1))
    assert exact < paper < 1.02 * exact < loose


def test_voxels_with_more_than_three_peaks_are_left_out_of_the_count():
    result = compare(fod([0], [0], FOUR_PEAKS, [0]), fod([5], [0, 80], FOUR_PEAKS, FOUR_PEAKS))
    assert (result.counted_voxels, result.same_peak_count) == (2, 0.5)


def test_measures_without_a_voxel_to_go_by_are_none():
    assert compare(fod(FOUR_PEAKS), fod([0])).same_peak_count is None


def test_degrees_may_differ():
    a, b = fod([0], [0]), fod([0], [40], lmax=8)
    assert compare(a, b).median_angle == pytest.approx(20, abs=0.01)
    same, turned = distance_map(a, b)
    assert same < turned / 10
    assert np.radians(40) * 0.8 < turned < np.radians(40) * 1.5


def test_against_peaks_only_the_measures_of_peaks_apply():
    result = compare(fod([0]), find_peaks(fod([10])))
    assert result.median_angle == pytest.approx(10, abs=0.01)
    assert result.median_ot is result.median_hellinger is None


def test_a_large_image_is_sampled_the_same_way_each_time_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(comparison, "_EXACT_SAMPLE", 5)
    a, b = fod(*[[0]] * 20), fod(*[[angle] for angle in range(20)])
    with caplog.at_level(logging.INFO, "narm"):
        result = compare(a, b)
    assert "sample of 5 of 20" in caplog.text
    assert result.ot_voxels == 5
    assert result == compare(a, b)


def test_a_voxel_that_is_not_finite_counts_as_empty():
    broken, other = fod([0], [0]), fod([10], [10])
    broken.coefficients[0, 3] = np.nan
    assert compare(broken, other) == compare(fod([], [0]), other)


@pytest.mark.parametrize("kappa", [-1, 1e-4, np.nan, np.inf])
def test_a_kappa_out_of_range_is_refused(kappa):
    with pytest.raises(InputError, match="--kappa"):
        compare(fod([0]), fod([0]), kappa=kappa)


@pytest.mark.parametrize("function", [compare, distance_map])
def test_other_voxels_are_refused(function):
    image, shifted = fod([0]), np.eye(4)
    shifted[0, 3] = 1
    for other in (fod([0], [0]), Fod(image.coefficients, Voxels(image.voxels.mask, shifted))):
        with pytest.raises(InputError, match="different voxels"):
            function(image, other)
