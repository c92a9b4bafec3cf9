"""The time that cs-dmri's SS3T-CSD would take for a whole brain, from a sample of its voxels.

`benchmarks.speed` runs this in its own folder, where denoised.nii lies.
"""

import time
from pathlib import Path

import click

from benchmarks.data.cases import at_most


@click.command()
@click.argument("scan", type=click.Path(path_type=Path))
@click.argument("voxels", type=int)
@click.argument("threads", type=int)
def main(scan: Path, voxels: int, threads: int) -> None:
    import cs_dmri

    files = ("denoised.nii", scan / "dwi.bval", scan / "dwi.bvec")
    dwi = cs_dmri.DWI.from_files(*files, mask=scan / "mask.nii.gz")
    mask = dwi.effective_mask
    sample = dwi.with_mask(at_most(mask.ravel(), voxels).reshape(mask.shape))
    responses = sample.estimate_responses(erode=0)
    start = time.perf_counter()
    cs_dmri.ss3t_pipeline(sample, responses=responses, normalize=False, n_threads=threads)
    Path("ss3t-seconds.txt").write_text(str((time.perf_counter() - start) * mask.sum() / voxels))


if __name__ == "__main__":
    main()
