import numpy as np
import pytest

from narm_cli.errors import InputError
from narm_cli.evaluation.paper_phantom import paper_phantom
from narm_cli.evaluation.scoring import angle_table
from narm_cli.sphere import harmonics


def test_the_voxel_classes_are_within_two_of_the_papers():
    counts = np.bincount(paper_phantom().truth.counts)
    np.testing.assert_allclose(counts, [238, 419, 343], atol=2)


@pytest.mark.parametrize(("directions", "size"), [(12, 1), (41, 3), (81, 4), (100, 5)])
def test_any_size_and_number_of_directions(directions, size):
    scan = paper_phantom(directions, size=size).scan
    assert scan.signal.shape == (size**3, directions + 6)
    assert scan.gradients.distinct_directions == directions


def test_dipys_tensors_find_the_true_axes_and_diffusivities():
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    phantom = paper_phantom(41, 1000, np.inf, 5)
    table, counts = phantom.scan.gradients, phantom.truth.counts
    model = TensorModel(gradient_table(table.b_values, bvecs=table.directions))
    tensors = model.fit(phantom.scan.signal)
    angles = angle_table(tensors.evecs[:, None, :, 0], phantom.truth.vectors[:, :1])
    assert angles[counts == 1].max() < 0.1
    assert np.abs(tensors.evals[counts == 1] - [1e-3, 1e-4, 1e-4]).max() < 1e-7
    assert np.abs(tensors.evals[counts == 0] - 1e-3).max() < 1e-7


def test_the_true_fibres_and_response_give_the_signal():
    phantom = paper_phantom(snr=np.inf, size=4)
    crossing = phantom.truth.counts == 2
    vectors = phantom.truth.vectors[crossing, :2]
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=2), 0.5, rtol=1e-6)
    cosines = 2 * vectors @ phantom.scan.gradients.directions[6:].T
    fibres = harmonics.zonal_basis(cosines, 12) @ phantom.responses.wm.coefficients[1]
    np.testing.assert_allclose(fibres.mean(axis=1), phantom.scan.signal[crossing, 6:], atol=1e-4)


def test_the_snr_holds_at_b0_and_the_seed_decides_the_noise():
    signal = paper_phantom(snr=25).scan.signal
    assert signal[:, :6].std() == pytest.approx(1 / 25, rel=0.03)
    np.testing.assert_array_equal(signal, paper_phantom(snr=25).scan.signal)
    assert not np.array_equal(signal, paper_phantom(snr=25, seed=1).scan.signal)


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"directions": 6}, "--directions"),
        ({"b_value": 3}, "--b-value"),
        ({"snr": 0}, "--snr"),
        ({"snr": np.nan}, "--snr"),
        ({"size": 0}, "--size"),
        ({"size": 256}, "--size"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_a_setting_out_of_range_is_refused_by_name(settings, flag):
    with pytest.raises(InputError, match=flag):
        paper_phantom(**settings)
