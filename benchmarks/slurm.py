"""Both SLURM recipes of docs/clusters.md, run on a SLURM of one node.

    python -m benchmarks.slurm

It needs root, Debian's slurm-wlm, munge and iproute2, and dask-jobqueue. It runs in namespaces of
its own, so the daemons see no network but loopback, and all of them end with it.
"""

import csv
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import click

from benchmarks.support.workspace import CHECKOUT
from narm_cli.runtime.messages import counted
from narm_cli.runtime.threads import allowed_cores

SUBJECTS = ("01", "02")
# What the recipes ask for. The node claims to have it, whatever the machine has.
JOB_CORES = 4
PATIENCE_SECONDS = 600
UNSHARE = ("unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc")

CONFIGURATION = """\
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={home}/munge.socket
SlurmUser=root
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs={cores} RealMemory=16000
PartitionName=all Nodes=localhost Default=YES State=UP
"""


@click.command()
@click.option("--inside", type=Path, hidden=True)
def main(inside: Path | None) -> None:
    """Run both recipes, and fail unless each fits every scan."""
    if inside:
        os.chdir(inside)
        _start_slurm(inside)
        _check_array()
        _check_dask()
        return
    tools = ("unshare", "ip", "munged", "slurmctld", "slurmd", "sbatch")
    if os.geteuid() or not all(map(shutil.which, tools)) or not find_spec("dask_jobqueue"):
        raise click.ClickException(
            "Run this as root, after `apt-get install slurm-wlm munge iproute2` and "
            "`pip install dask-jobqueue`."
        )
    with tempfile.TemporaryDirectory(prefix="narm-slurm-") as home:
        again = [sys.executable, "-m", "benchmarks.slurm", "--inside", home]
        sys.exit(subprocess.run([*UNSHARE, *again], env=_environment(Path(home))).returncode)


def _environment(home: Path) -> dict[str, str]:
    """One in which `narm` is this checkout's, and nothing speaks of threads or another SLURM."""
    launcher = home / "narm"
    launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m narm_cli "$@"\n')
    launcher.chmod(0o755)
    foreign = re.compile(r"SLURM_|SBATCH_|DASK_|.*_THREADS$")
    kept = {name: value for name, value in os.environ.items() if not foreign.match(name)}
    return kept | {
        "PATH": f"{home}:{kept['PATH']}",
        "PYTHONPATH": ":".join(filter(None, [str(CHECKOUT), kept.get("PYTHONPATH")])),
        "SLURM_CONF": str(home / "slurm.conf"),
        "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
    }


def _start_slurm(home: Path) -> None:
    if os.getpid() != 1:
        raise click.UsageError("--inside is only for the check's own namespaces.")
    _run("hostname", "localhost")
    _run("ip", "link", "set", "lo", "up")
    # With 127.0.0.1 alone, getaddrinfo takes the machine to have no IPv4.
    _run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, cores=JOB_CORES))
    key = home / "munge.key"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
    # munged wants its socket's folder open to all users; here only root runs jobs.
    _run("munged", "--force", f"--socket={home}/munge.socket", *files)
    for daemon in ("slurmctld", "slurmd"):
        _run(daemon, "-L", str(home / f"{daemon}.log"))
    deadline = time.monotonic() + 60
    while _run("sinfo", "--noheader", "--format=%T").strip() != "idle":
        if time.monotonic() > deadline:
            raise click.ClickException(f"The node is not up:\n{(home / 'slurmd.log').read_text()}")
        time.sleep(1)


def _check_array() -> None:
    _new_study()
    Path("array.sh").write_text(_recipe("bash", "#SBATCH"))
    _run("sbatch", "--wait", f"--array=0-{len(SUBJECTS) - 1}", "array.sh")
    _require_all_done()
    click.echo(f"The array fitted {counted(len(SUBJECTS), 'scan')}.")


def _check_dask() -> None:
    _new_study()
    messages = _run(sys.executable, "-c", _recipe("python", "SLURMCluster"))
    _require_all_done()
    threads = counted(min(JOB_CORES, allowed_cores()), "thread")
    if messages.count(f"ran on {threads}") != len(SUBJECTS):
        raise click.ClickException(f"Not every scan ran on {threads}:\n{messages}")
    click.echo(f"dask-jobqueue fitted {counted(len(SUBJECTS), 'scan')}, each on {threads}.")


def _recipe(language: str, word: str) -> str:
    page = (CHECKOUT / "docs/clusters.md").read_text("utf-8")
    (block,) = (b for b in re.findall(rf"```{language}\n(.*?)```", page, re.S) if word in b)
    return block


def _new_study() -> None:
    shutil.rmtree("derivatives", ignore_errors=True)
    for label in SUBJECTS:
        folder = Path(f"derivatives/qsiprep/sub-{label}/dwi")
        folder.mkdir(parents=True)
        for source in (CHECKOUT / "test_data/phantom").glob("dwi.*"):
            shutil.copy(source, folder / f"sub-{label}_{source.name}")


def _require_all_done() -> None:
    with Path("derivatives/narm/summary.tsv").open(encoding="utf-8") as table:
        statuses = [row["status"] for row in csv.DictReader(table, delimiter="\t")]
    if statuses != ["done"] * len(SUBJECTS):
        raise click.ClickException(f"The scans ended as {', '.join(statuses)}.")


def _run(*command: str) -> str:
    """What the command printed. A file takes that, since a daemon would hold a pipe open."""
    with tempfile.TemporaryFile("w+") as output:
        done = subprocess.run(command, stdout=output, stderr=output, timeout=PATIENCE_SECONDS)
        output.seek(0)
        printed = output.read()
    if done.returncode:
        jobs = "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))
        raise click.ClickException(f"{command[0]} failed:\n{printed}{jobs}")
    return printed


if __name__ == "__main__":
    main()
