"""Studies as real pipelines leave them."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import narm_cli
from benchmarks.data.heads import varying_deviations
from narm_cli.study.multipart import with_multipart_notes
from narm_cli.study.screening import reasons_to_leave_out
from tests.studies import BATCH, SCAN, add, find_scans, output, summary
from tests.support import CHECKOUT, narm
from tests.synthetic import degrees_between, read, save, synthetic

pytestmark = pytest.mark.usefixtures("here")

SHORT = SCAN.volumes([0, 1, *[2, 12, 22, 30] * 4])


@pytest.fixture
def plain_reports(monkeypatch):
    monkeypatch.setattr("narm_cli.report.page.render", lambda contents, _: contents.name)


def qsiprep_output():
    """A scan through bent gradients, with their graddev."""
    stem, scan = "in/sub-1/dwi/sub-1_space-ACPC", SCAN.stored_as("LPS")
    matrices, flip = 1.5 * varying_deviations((6, 5, 4)), np.diag([-1.0, 1, 1])
    dwi = scan.nonlinear(flip @ matrices @ flip).save(f"{stem}_desc-preproc_dwi")
    np.savetxt(f"{stem}_desc-preproc_dwi.bvec", (scan.vectors * [-1, -1, 1]).T)
    np.savetxt(f"{stem}_desc-preproc_dwi.b", np.column_stack([scan.vectors, scan.b_values]))
    columns = (np.eye(3) + matrices).swapaxes(-1, -2).reshape(6, 5, 4, 9)
    return dwi, save(f"{stem}_graddev.nii.gz", columns, scan.affine), scan.axes


def test_qsipreps_output_gets_its_deviations_notes_and_nothing_to_look_at():
    dwi, graddev, axes = qsiprep_output()
    assert "warning" not in narm(*BATCH).stderr
    stem = "out/sub-1/dwi/sub-1_space-ACPC_model-narm_param"
    peaks = read(f"{stem}-peaks_dwimap.nii.gz")
    assert np.median(degrees_between(peaks[..., :3], axes)) < 1
    sidecar = json.loads(Path(f"{stem}-wm_dwimap.json").read_text())
    assert not sidecar["warnings"] and "lacks FSL's flip" in sidecar["notes"][0]
    narm("report", f"{stem}-wm_dwimap.nii.gz", "--dwi", dwi, "-o", "again.html")
    for path in (f"{stem}-wm_report.html", "again.html"):
        page = Path(path).read_text("utf-8")
        assert "I + L along the voxel axes" in page and 'class="verdict look"' not in page

    fit = ["fit", dwi, "-o", "fod.nii", "--peaks", "peaks.nii", "--force", "--quiet"]
    assert narm(*fit, "--grad-dev", graddev).stderr == ""
    np.testing.assert_array_equal(read("peaks.nii"), peaks)
    assert json.loads(Path("fod.json").read_text())["notes"]
    narm(*fit)
    assert np.median(degrees_between(read("peaks.nii")[..., :3], axes)) > 3


def test_a_scripts_report_has_the_notes_of_its_fit():
    synthetic(shape=(6, 6, 6)).save()
    scan = narm_cli.load_scan("dwi.nii.gz")
    scan.signal[0] = np.nan
    result = narm_cli.fit(scan)
    narm_cli.save_report("report.html", scan, result)
    told = "1 of 216 voxels was skipped"
    assert told in " ".join(result.notes) and told in Path("report.html").read_text("utf-8")


def test_the_peaks_sidecar_is_strict_json_without_a_fill_value(plain_reports):
    add("a")
    narm(*BATCH)
    text = output("a", "peaks_dwimap.json").read_text()
    fields = json.loads(text, parse_constant=pytest.fail)
    assert "FillValue" not in fields["OrientationEncoding"] and "NaN" in fields["Description"]


def test_a_short_reverse_scan_is_left_out_but_a_lone_one_fails(plain_reports):
    add("a")
    SHORT.save("in/sub-a/dwi/sub-a_dir-PA_dwi")
    messages = narm(*BATCH).stderr
    assert "dir-PA_dwi.nii.gz: it has only 4 directions" in messages and "warning" not in messages
    add("b", SHORT)
    narm(*BATCH, exit_code=5)
    assert summary() == {"sub-a": "done", "sub-a_dir-PA": "left out", "sub-b": "failed"}


def test_short_scans_stay_unless_their_own_session_has_a_longer_one():
    SCAN.save("sub-a/ses-1/dwi/sub-a_ses-1_dwi")
    SHORT.save("sub-a/ses-2/dwi/sub-a_ses-2_dir-AP_dwi")
    SHORT.save("sub-a/ses-2/dwi/sub-a_ses-2_dir-PA_dwi")
    SCAN.volumes([0, 1]).save("sub-a/ses-2/dwi/sub-a_ses-2_acq-b0_dwi")
    assert list(reasons_to_leave_out(find_scans(Path()))) == ["sub-a_ses-2_acq-b0"]


def test_parts_of_one_acquisition_are_fitted_apart_with_a_note(plain_reports):
    for run in "12":
        SCAN.save(f"in/sub-a/dwi/sub-a_run-{run}_dwi")
    Path("in/dwi.json").write_text('{"MultipartID": "both"}')
    messages = narm(*BATCH).stderr
    told = "sub-a_run-1 and sub-a_run-2 share the MultipartID 'both'"
    assert told in messages and "mrcat" in messages and "warning" not in messages
    sidecar = Path("out/sub-a/dwi/sub-a_run-2_model-narm_param-wm_dwimap.json")
    assert told in json.loads(sidecar.read_text())["notes"][0]


def test_the_nearest_multipart_id_counts_within_one_session(notes):
    Path("dwi.json").write_text('{"MultipartID": "x"}')
    sidecars = {"1_run-1": "{}", "1_run-2": "spoilt", "1_run-3": '{"MultipartID": "y"}', "2": "[]"}
    for name, text in sidecars.items():
        dwi = SCAN.save(f"sub-a/ses-{name[0]}/dwi/sub-a_ses-{name}_dwi")
        dwi.with_name(f"sub-a_ses-{name}_dwi.json").write_text(text)
    noted = [scan.name for scan in with_multipart_notes(find_scans(Path())) if scan.notes]
    assert noted == ["sub-a_ses-1_run-1", "sub-a_ses-1_run-2"]
    assert len(notes) == 1 and "run-2_dwi.json, which is not valid JSON" in notes[0]


def test_the_recipe_that_joins_parts(mrtrix):
    SCAN.volumes(slice(0, None, 2)).save("run-1"), SCAN.volumes(slice(1, None, 2)).save("run-2")
    page = (CHECKOUT / "docs/clusters.md").read_text("utf-8")
    for line in re.search(r"### Scans in several.*?```sh\n(.*?)```", page, re.S)[1].splitlines():
        mrtrix(*shlex.split(line))
    joined = narm_cli.load_scan("joined.nii.gz").gradients.directions
    np.testing.assert_allclose(joined, np.r_[SCAN.vectors[::2], SCAN.vectors[1::2]], atol=1e-5)


def test_a_study_is_advised_only_of_flags_that_batch_has(plain_reports):
    swapped = SCAN.vectors[:, [1, 0, 2]]
    add("bare").with_name("sub-bare_dwi.bvec").unlink()
    np.savetxt(add("rival").with_name("sub-rival_dwi.b"), np.c_[swapped, SCAN.b_values])
    np.savetxt(add("eddy").with_name("sub-eddy_dwi.eddy_rotated_bvecs"), swapped.T)
    add("shear", replace(SCAN, affine=SCAN.affine + 0.1 * np.eye(4, k=1)))
    SCAN.stored_as("LPS").save("in/sub-qsi/dwi/sub-qsi_desc-preproc_dwi")
    messages = narm(*BATCH, "--method", "sn-lasso", exit_code=5).stderr
    for cause in ("no gradient table", "disagrees", "differs from", "sheared", "or QSIPrep's"):
        assert cause in messages
    flags = re.compile(r"(?<!\S)--[a-z][\w-]*")
    assert set(flags.findall(messages)) <= set(flags.findall(narm("batch", "--help").stdout))
    assert "--bvec" in narm("check", "in/sub-rival/dwi/sub-rival_dwi.nii.gz", exit_code=3).stderr
