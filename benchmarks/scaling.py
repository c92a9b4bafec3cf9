"""`narm fit` at a tenth of HCP size and at all of it, and the solver's rate.

    python -m benchmarks.scaling [--threads 2]

Run it on an idle machine. It needs 2 GB of disk in benchmarks/work/.
"""

import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import click
import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support import processes, tables
from benchmarks.support.workspace import CHECKOUT, WORK, real_scan

_FIT = ("fit", "dwi.nii.gz", "--mask", "mask.nii.gz", "-o", "fod.nii.gz")
_PEER_VOXELS = 2000


def _simulated(share: float) -> Path:
    folder = WORK / f"large-{share:g}"
    if not (folder / "mask.nii.gz").exists():
        make = (sys.executable, "-m", "benchmarks.data.large_scan", folder, share)
        processes.measure(*make, folder=CHECKOUT)
    return folder


def against_msmt(threads: int, ours: float) -> str:
    """The peer works voxel by voxel, so its time is that of a sample, scaled up.

    It is given narm's responses, and is not charged for reading or writing. `ours` is narm's time.
    """
    folder = _simulated(0.1)
    tissues = ("-o", "wm.txt", "--gm", "gm.txt", "--csf", "csf.txt")
    processes.narm("response", *_FIT[1:4], *tissues, folder=folder, threads=threads)
    mask = nib.load(folder / "mask.nii.gz")
    inside = np.flatnonzero(np.asarray(mask.dataobj))

    def peer(count: int) -> float:
        sample = np.zeros(mask.shape, np.uint8)
        sample.flat[inside[:: len(inside) // count][:count]] = 1
        nib.save(nib.Nifti1Image(sample, mask.affine), folder / "sample.nii")
        pairs = [name for t in ("wm", "gm", "csf") for name in (f"{t}.txt", f"{t}.nii")]
        commands = (
            ("dwidenoise", "dwi.nii.gz", "denoised.nii"),
            ("dwi2fod", "msmt_csd", "denoised.nii", *pairs, "-fslgrad", "dwi.bvec", "dwi.bval"),
        )
        options = ("-mask", "sample.nii", "-force", "-quiet", "-nthreads", threads)
        return sum(processes.measure(*c, *options, folder=folder).seconds for c in commands)

    theirs = (peer(_PEER_VOXELS + 1) - peer(1)) * len(inside) / _PEER_VOXELS
    row = [f"{len(inside):,}", f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.3f}×"]
    header = ["Mask voxels", "narm (s)", "`dwidenoise` + `msmt_csd` (s)", "Ratio"]
    return tables.markdown(header, [row])


def real_brains(threads: int) -> str:
    """A real scan of HCP size, beside one of the usual size."""
    rows, folder = [], WORK / "speed"
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("philips-brain32", "sherbrooke-1.2mm"):
        dwi, mask = (real_scan(name).resolve() / f"{stem}.nii.gz" for stem in ("dwi", "mask"))
        cost = processes.narm(
            "fit", dwi, "--mask", mask, "-o", "real.nii.gz", folder=folder, threads=threads
        )
        voxels = np.count_nonzero(nib.load(mask).dataobj)
        figures = (f"{cost.seconds:.0f}", f"{cost.peak_bytes / processes.GIB:.2f}")
        rows.append([f"`{name}`", f"{voxels:,}", *figures, f"{1e3 * cost.seconds / voxels:.3f}"])
    return tables.markdown(["Scan", "Mask voxels", "Seconds", "Peak GiB", "ms per voxel"], rows)


def scaling(costs: Mapping[float, processes.Cost]) -> str:
    rows, per_voxel = [], []
    for share, cost in costs.items():
        mask = np.asarray(nib.load(_simulated(share) / "mask.nii.gz").dataobj)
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
    from narm_cli.solver.problem import Problem, StoppingRule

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
                lambda p=problem: p.solve(signals, penalties, StoppingRule(0, iterations))
            )
            each = seconds / (len(signals) * iterations)
            rate = 2 * problem.products_per_iteration / each
            rows.append(
                [str(lmax), f"{each * 1e6:.2f}", f"{rate / 1e9:.0f}", f"{rate / limit:.0%}"]
            )
    header = ["lmax", "µs per voxel and iteration", "GFLOP/s", "Over the reference"]
    return (
        f"{tables.markdown(header, rows)}\n\nThe reference is NumPy's float32 product of two "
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
    """Write the tables in the docs."""
    costs = {s: processes.narm(*_FIT, folder=_simulated(s), threads=threads) for s in (0.1, 1.0)}
    texts = {
        "real-brains": real_brains(threads),
        "against-msmt": against_msmt(threads, costs[0.1].seconds),
        "scaling": scaling(costs),
        "solver-rate": solver_rate(),
    }
    for name, text in texts.items():
        click.echo(text)
        tables.publish(name, text)


if __name__ == "__main__":
    main()
