"""The shortcuts for scans of many volumes give what the full decompositions give."""

import numpy as np
import pytest

from narm_cli.calibration.noise import subspaces
from tests.support import refusal
from tests.synthetic import synthetic


@pytest.mark.parametrize("b0_count", [0, 1, 40])
def test_the_span_of_nearly_orthonormal_columns(b0_count, monkeypatch):
    columns = np.linalg.qr(np.random.default_rng(0).normal(size=(620, 610)))[0]
    columns[:b0_count] = 0
    quick = subspaces._span(columns)
    monkeypatch.setattr(subspaces, "MANY_VOLUMES", np.inf)
    full = subspaces._span(columns)
    np.testing.assert_allclose(quick @ quick.T, full @ full.T, atol=1e-9)


def test_a_scan_of_too_many_volumes_is_refused(here):
    dwi = synthetic(shape=(2, 2, 2), directions=2047).save()
    assert "2,049 volumes, but narm fits up to 2,048" in refusal("fit", dwi, "-o", "fod.nii")
