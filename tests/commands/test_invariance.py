"""Ways of storing one scan that must not change its FODs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import narm
from tests.synthetic import OBLIQUE, degrees_between, read, stored_as, synthetic

SCAN = synthetic(OBLIQUE, shape=(5, 4, 3))
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=3)
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", params=["narm-plus", "narm-ot"])
def assert_unchanged(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("invariance")

    def fitted(scan):
        outputs = ["-o", folder / "fod.nii", "--peaks", folder / "peaks.nii", "--force"]
        narm("fit", scan.save(folder / "dwi"), *outputs, "--method", request.param)
        return [stored_as(read(path), scan.affine, "RAS")[0] for path in outputs[1::2]]

    fod, peaks = fitted(SCAN)

    def check(scan):
        # Sums in another order round differently, and the solver may stop a step sooner.
        other_fod, other_peaks = fitted(scan)
        assert np.linalg.norm(other_fod - fod) < 0.01 * np.linalg.norm(fod)
        assert degrees_between(other_peaks[..., :3], peaks[..., :3]).max() < 0.2

    return check


@SEEDED
@given(st.permutations(["LR", "AP", "SI"]).flatmap(lambda a: st.tuples(*map(st.sampled_from, a))))
def test_storage_order(assert_unchanged, codes):
    assert_unchanged(SCAN.stored_as(codes))


@SEEDED
@given(seeds)
def test_volume_order(assert_unchanged, seed):
    assert_unchanged(SCAN.volumes(np.random.default_rng(seed).permutation(len(SCAN.b_values))))


@pytest.mark.parametrize("scale", [1e-7, 7.3, 1e9])
def test_intensity_scale(assert_unchanged, scale):
    assert_unchanged(replace(SCAN, data=SCAN.data * scale))


@SEEDED
@given(seeds)
def test_vector_sign(assert_unchanged, seed):
    signs = np.random.default_rng(seed).choice([-1, 1], (len(SCAN.b_values), 1))
    assert_unchanged(replace(SCAN, vectors=SCAN.vectors * signs))
