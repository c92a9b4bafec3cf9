"""`narm fit` at a tenth of HCP size and at all of it, and the solver against the machine's limit.

    python -m benchmarks.scaling [--threads 2]

Run it on an idle machine. It needs 2 GB of disk in benchmarks/work/.
"""

import sys
import time
from collections.abc import Callable

import click
import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support import processes, tables
from benchmarks.support.workspace import CHECKOUT, WORK


def scaling(threads: int) -> str:
    rows, per_voxel = [], []
    for share in (0.1, 1.0):
        folder = WORK / f"large-{share:g}"
        if not (folder / "mask.nii.gz").exists():
            make = (sys.executable, "-m", "benchmarks.data.large_scan", folder, share)
            processes.measure(*make, folder=CHECKOUT)
        fit = ("fit", "dwi.nii.gz", "--mask", "mask.nii.gz", "-o", "fod.nii.gz")
        cost = processes.narm(*fit, folder=folder, threads=threads)
        mask = np.asarray(nib.load(folder / "mask.nii.gz").dataobj)
        voxels = np.count_nonzero(mask)
        per_voxel.append(np.array([cost.seconds * 1e3, cost.peak_bytes / 1024]) / voxels)
        rows.append(
            [
                "×".join(map(str, mask.shape)),
                f"{voxels:,}",
                f"{cost.seconds:.0f}",
                f"{cost.peak_bytes / processes.GIB:.2f}",
                f"{per_voxel[-1][0]:.3f}",
                f"{per_voxel[-1][1]:.1f}",
            ]
        )
    header = ["Grid", "Mask voxels", "Seconds", "Peak GiB", "ms per voxel", "KiB per voxel"]
    seconds, memory = per_voxel[1] / per_voxel[0]
    return (
        f"{tables.markdown(header, rows)}\n\nPer voxel, the full size takes {seconds:.2f}× the "
        f"time and {memory:.2f}× the memory of the tenth."
    )


def solver_rate() -> str:
    """The solver's useful floating-point rate on one thread, beside BLAS's on large matrices."""
    from narm_cli.evaluation.paper_phantom import paper_phantom
    from narm_cli.model.design import build_design
    from narm_cli.solver.problem import Effort, Problem

    phantom, iterations = paper_phantom(size=8), 300
    design = build_design(phantom.scan.gradients, phantom.responses, 8, per_b0=True)
    signals = phantom.scan.signal * ~phantom.scan.gradients.is_b0 @ design.basis
    penalties, square = np.full(len(signals), 1e-3), np.ones((2048, 2048), np.float32)
    rows = []
    with threadpool_limits(1):
        limit = 2 * 2048**3 / _least_seconds(lambda: square @ square)
        for lmax in (8, 12, 14):
            problem = Problem(design.matrix(lmax), lmax)
            seconds = _least_seconds(
                lambda p=problem: p.solve(signals, penalties, Effort(0, iterations))
            )
            each = seconds / (len(signals) * iterations)
            rate = 2 * problem.products_per_iteration / each
            rows.append(
                [str(lmax), f"{each * 1e6:.2f}", f"{rate / 1e9:.0f}", f"{rate / limit:.0%}"]
            )
    header = ["FOD degree", "µs per voxel and iteration", "GFLOP/s", "Share of the limit"]
    return (
        f"{tables.markdown(header, rows)}\n\nThe limit is NumPy's float32 product of two "
        f"2048×2048 matrices on one thread: {limit / 1e9:.0f} GFLOP/s."
    )


def _least_seconds(job: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


@click.command()
@click.option("--threads", default=2, show_default=True)
def main(threads: int) -> None:
    """Measure both, and write their tables in the docs."""
    for name, text in [("scaling", scaling(threads)), ("solver-rate", solver_rate())]:
        click.echo(text)
        tables.publish(name, text)


if __name__ == "__main__":
    main()
