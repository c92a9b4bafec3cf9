import csv
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from narm_cli.study import derivatives
from narm_cli.study.discovery import find_scans
from tests.support import NARM, contents, narm, refusal
from tests.synthetic import degrees_between, read, save, synthetic

SCAN = synthetic()
BATCH = ["batch", "in", "out"]

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def plain_reports(monkeypatch):
    """Drawing takes most of a small scan's time, and the tests that start processes draw."""
    monkeypatch.setattr("narm_cli.report.page.render", lambda subject: subject.name)


def add(label, scan=SCAN):
    return scan.save(f"in/sub-{label}/dwi/sub-{label}_dwi")


def output(label, ending="wm_dwimap.nii.gz"):
    return Path(f"out/sub-{label}/dwi/sub-{label}_model-narm_param-{ending}")


def summary(column="status"):
    with Path("out/summary.tsv").open(encoding="utf-8") as table:
        return {row["scan"]: row[column] for row in csv.DictReader(table, delimiter="\t")}


def test_a_study_goes_on_past_a_failure_and_resumes(plain_reports):
    add("a").write_text("spoilt")
    add("b")
    add("c", synthetic(shells=(1000, 2500)))
    mask = np.ones(SCAN.data.shape[:3], np.uint8)
    mask[0] = 0
    save("in/sub-b/dwi/sub-b_desc-brain_mask.nii.gz", mask)

    assert "1 of 3 scans failed: sub-a." in narm(*BATCH, exit_code=5).stderr
    assert summary() == {"sub-a": "failed", "sub-b": "done", "sub-c": "done"}
    assert "not a NIfTI or MRtrix3 image" in summary("message")["sub-a"]
    assert summary("voxels") == {"sub-a": "n/a", "sub-b": "100", "sub-c": "120"}
    assert not Path("out/sub-a").exists()
    assert {path.name.partition("param-")[2] for path in output("c").parent.iterdir()} == {
        "wm_dwimap.nii.gz", "wm_dwimap.json", "peaks_dwimap.nii.gz", "peaks_dwimap.json",
        "fractions_dwimap.nii.gz", "wm_report.html",
        "wm_response.txt", "gm_response.txt", "csf_response.txt",
    }  # fmt: skip
    peaks = read(output("c", "peaks_dwimap.nii.gz"))
    assert np.median(degrees_between(peaks[..., :3], SCAN.axes)) < 2

    add("a")
    output("c").unlink()
    finished = output("b").stat().st_ino
    narm(*BATCH)
    assert set(summary().values()) == {"done"} and output("b").stat().st_ino == finished
    narm(*BATCH, "--force", "--participant-label", "c", "--method", "sn-lasso")
    assert "sn-lasso" in output("c", "wm_dwimap.json").read_text()
    assert not [*Path("out").rglob("*-fractions_*"), *Path("out").rglob("*-csf_*")]


def test_finished_scans_are_not_mixed_with_other_settings(plain_reports):
    add("a"), add("b"), add("c")
    narm(*BATCH, "--participant-label", "a", "sub-c")
    assert summary() == {"sub-a": "done", "sub-b": "pending", "sub-c": "done"}
    assert "another method" in refusal(*BATCH, "--method", "narm-h", exit_code=4)


def test_other_datasets_are_not_written_into():
    add("a")
    assert "another dataset" in refusal("batch", "in", "in", exit_code=4)
    Path("out").mkdir()
    Path("out/dataset_description.json").write_text('{"Name": "qsiprep"}')
    assert "another dataset" in refusal(*BATCH, "--force", exit_code=4)


def test_the_group_response_is_the_mean_of_all_scans_with_the_usual_shells(plain_reports):
    add("a"), add("b", replace(SCAN, data=SCAN.data * 3)), add("c", synthetic(shells=(1000,)))
    options = ["--group-response", "--normalise", "none"]
    narm(*BATCH, *options, "--participant-label", "b")
    narm(*BATCH, *options, exit_code=5)
    assert summary() == {"sub-a": "done", "sub-b": "done", "sub-c": "failed"}
    mean = np.loadtxt("out/group/mean_wm.txt")
    assert mean[0, 0] == pytest.approx(2000 * np.sqrt(4 * np.pi), rel=0.02)
    for label, density in (("a", 0.5), ("b", 1.5)):
        np.testing.assert_array_equal(np.loadtxt(output(label, "wm_response.txt")), mean)
        assert np.median(read(output(label))[..., 0]) == pytest.approx(0.282 * density, rel=0.1)


def test_the_summary_keeps_text_as_text():
    add("a")
    scans = find_scans(Path("in"))
    derivatives.Derivatives(Path("out"), scans[0]).record_outcome('=SUM(1)\t"x\ny')
    derivatives.write_summary(Path("out"), scans)
    assert summary("message") == {"sub-a": "'=SUM(1)\\t\"x\\ny"}


def test_a_summary_that_was_overtaken_is_written_again(monkeypatch):
    add("a")
    scans, write_text = find_scans(Path("in")), derivatives.write_text

    def overtaken(path, text):
        write_text(derivatives.Derivatives(Path("out"), scans[0]).failure, "from another job")
        write_text(path, text)

    monkeypatch.setattr(derivatives, "write_text", overtaken)
    derivatives.write_summary(Path("out"), scans)
    assert summary() == {"sub-a": "failed"}


def test_array_jobs_share_one_output_folder():
    add("a"), add("b", synthetic(seed=1))
    command = [*NARM, *BATCH, "--group-response", "--threads", "1", "--participant-label"]
    jobs = [subprocess.Popen([*command, label]) for label in "ab"]
    assert [job.wait() for job in jobs] == [0, 0]
    assert summary() == {"sub-a": "done", "sub-b": "done"}
    np.testing.assert_array_equal(*(np.loadtxt(output(x, "wm_response.txt")) for x in "ab"))
    assert "<html" in output("a", "wm_report.html").read_text("utf-8")
    assert not [path for path in contents(Path("out")) if path.suffix == ".narm-part"]


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("narm_cli.study.runners._CONNECT_SECONDS", 0.2)
    add("a")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in refusal(*BATCH, "--scheduler", address)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def open_for_writing(pipe):
    """A descriptor once some process reads the pipe."""
    try:
        return os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
    except OSError:
        return None


def workers_holding(client, descriptor):
    """The names of the workers that have the same file open."""
    wanted = os.fstat(descriptor)

    def holds():  # Nested, so that Dask sends its code: a worker cannot import the tests.
        for entry in Path("/dev/fd").iterdir():
            with suppress(OSError):
                if os.path.samestat(os.fstat(int(entry.name)), wanted):
                    return True
        return False

    info = client.scheduler_info()["workers"]
    return [info[address]["name"] for address, held in client.run(holds).items() if held]


@pytest.fixture
def cluster():
    """A Dask scheduler on loopback, with two worker processes: its client, and them by name."""
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    settings["scheduler_kwargs"] = {"dashboard": False}
    with ExitStack() as stack:
        local = stack.enter_context(distributed.LocalCluster(n_workers=0, **settings))
        client = stack.enter_context(distributed.Client(local, set_as_default=False))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        # Even with no dashboard, a worker serves its status on every interface unless told not to.
        command += ["--dashboard-address", "127.0.0.1:0"]
        workers = {}
        for name in ("one", "two"):
            workers[name] = stack.enter_context(
                subprocess.Popen([*command, "--name", name], cwd="/")
            )
            stack.callback(workers[name].kill)
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def test_a_killed_worker_loses_nothing(cluster):
    client, workers = cluster
    add("a"), add("b"), add("c").write_text("spoilt")
    # The worker that takes sub-a hangs on reading this pipe, so it is surely killed mid-run.
    bval = Path("in/sub-a/dwi/sub-a_dwi.bval")
    bval.rename("real.bval")
    os.mkfifo(bval)
    command = [*NARM, *BATCH, "--scheduler", client.scheduler.address, "--threads", "1"]
    with ExitStack() as stack:
        job = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(job.kill)
        pipe = wait_for(lambda: open_for_writing(bval))
        stack.callback(os.close, pipe)
        Path("real.bval").replace(bval)
        # The worker's own call to open the pipe may not have returned yet.
        (name,) = wait_for(lambda: workers_holding(client, pipe))
        workers[name].kill()
        messages = job.communicate(timeout=240)[1]
    assert job.returncode == 5 and "1 of 3 scans failed: sub-c." in messages
    assert summary() == {"sub-a": "done", "sub-b": "done", "sub-c": "failed"}
    assert output("a").read_bytes() == output("b").read_bytes()
    assert json.loads(output("a", "wm_dwimap.json").read_text())["voxels"] == 120
