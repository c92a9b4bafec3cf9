import numpy as np
import pytest

from benchmarks.data import heads
from narm_cli.calibration.calibrate import estimate_response
from narm_cli.errors import InputError
from narm_cli.estimators.fitting import fit
from narm_cli.estimators.options import FitOptions
from narm_cli.evaluation.bundle_phantom import bundle_phantom
from narm_cli.model.response import Response, Responses, tensor_response
from tests import fibres

SHARP = (1.8e-3, 0.2e-3)


def bundle(gradients, sigma, eigenvalues=SHARP):
    signal = fibres.fibre_signal(gradients, fibres.bending_axes((12, 12, 8), 6), eigenvalues)
    return fibres.scan_of(signal, gradients, sigma)


def test_the_papers_rule_recovers_the_tensor(caplog):
    wm = estimate_response(bundle(fibres.table((1000,)), 1), model="tensor").wm
    assert wm.eigenvalues == pytest.approx(SHARP, rel=0.03)
    assert wm.s0 == pytest.approx(fibres.S0, rel=0.01)
    assert wm.voxel_count > 1000
    assert not caplog.records


@pytest.mark.parametrize("model", ["tensor", "fitted"])
def test_without_a_high_fa_the_best_voxels_are_used_and_only_the_papers_rule_says_so(model, notes):
    blunt = (2.0e-3, 1.3e-3)
    wm = estimate_response(bundle(fibres.table((1000,)), 1, blunt), model=model).wm
    assert wm.eigenvalues == pytest.approx(blunt, rel=0.05)
    assert (f"{wm.voxel_count} best-ranked" in str(notes)) == (model == "tensor")


def test_the_fitted_response_has_no_rician_floor():
    gradients = fibres.table((1000, 3000))
    found = estimate_response(bundle(gradients, 8)).wm.coefficients
    truth = tensor_response(SHARP, fibres.S0, gradients.shells).coefficients
    # The floor alone would add 14% to the mean of the outer shell.
    np.testing.assert_allclose(found[:, 0], truth[:, 0], rtol=0.04)
    np.testing.assert_allclose(found[1:, 1], truth[1:, 1], rtol=0.08)


def test_a_patch_of_artefacts_does_not_sharpen_the_response():
    gradients = fibres.table((1000,), 30)
    axes = fibres.bending_axes((16, 16, 16))
    signal = fibres.fibre_signal(gradients, axes)
    dropouts = np.random.default_rng(0).uniform(0.5, 1.5, len(gradients)) ** ~gradients.is_b0
    signal[:4, :4, :4] = dropouts * fibres.fibre_signal(gradients, axes[0, 0, 0], (4e-3, 0.2e-3))
    wm = estimate_response(fibres.scan_of(signal, gradients, 2)).wm
    truth = fibres.true_responses(gradients).wm
    np.testing.assert_allclose(wm.coefficients[1, :2], truth.coefficients[1, :2], rtol=0.06)


def test_grey_matter_and_csf_are_found():
    phantom = bundle_phantom(20)
    found = estimate_response(phantom.scan, tissues=True)
    for ours, truth in [(found.gm, phantom.responses.gm), (found.csf, phantom.responses.csf)]:
        np.testing.assert_allclose(ours.coefficients, truth.coefficients, atol=0.1 * truth.s0)


def test_no_shell_of_a_tissue_is_zero_once_the_floor_is_off():
    for seed in range(3):
        scan = heads.head(heads.shells((1000, 20), (5000, 20)), shape=(16, 16, 12)).noisy(seed=seed)
        assert (estimate_response(scan.scan(), tissues=True).csf.coefficients > 0).all()


def test_a_response_without_shells_or_b0_gets_them_from_the_scan():
    gradients = fibres.table()
    row = 7 * tensor_response(SHARP, fibres.S0, gradients.shells).coefficients[1:]
    scan = bundle(gradients, 1).select_voxels(np.arange(1152) < 200)
    result = fit(scan, Responses(Response(row, None)), FitOptions(method="sn-lasso"))
    assert result.responses.wm.s0 == pytest.approx(7 * fibres.S0, rel=0.02)
    assert np.median(result.fod.coefficients[:, 0]) == pytest.approx(0.282, rel=0.08)


def test_a_signal_that_does_not_decay_is_refused():
    gradients = fibres.table()
    scan = fibres.scan_of(np.full((4, 4, 4, len(gradients)), 100.0), gradients)
    with pytest.raises(InputError, match="as bright as b=0"):
        estimate_response(scan)
    with pytest.raises(InputError, match="Check the b-values"):
        estimate_response(scan, repair=False)
