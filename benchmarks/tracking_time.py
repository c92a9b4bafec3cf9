"""From a whole brain's scan to its streamlines, by narm and by MRtrix3, on the same threads.

    python -m benchmarks.tracking_time [--quick]

Run it on an idle machine. The commands are the README's.
"""

from pathlib import Path

import click
import nibabel as nib

from benchmarks import speed
from benchmarks.support import processes, tables
from benchmarks.support.workspace import WORK, UnavailableError, real_scan

_STREAMLINES, _QUICK_STREAMLINES = 100_000, 5000


def _tracking(fod: str, mask: Path, count: int, folder: Path, threads: int) -> tuple[float, int]:
    """The seconds that `tckgen` takes, and how many points it wrote."""
    options = ("-seed_image", mask, "-mask", mask, "-select", count)
    cost = speed.timed_mrtrix(threads, folder, "tckgen", fod, "tracks.tck", *options)
    return cost.seconds, len(nib.streamlines.load(folder / "tracks.tck").streamlines.get_data())


@click.command(help=__doc__)
@click.option("--threads", default=2, show_default=True)
@click.option("--quick", is_flag=True, help="Track 5,000 streamlines, and scale their time up.")
def main(threads: int, quick: bool) -> None:
    folder, count = WORK / "speed", _QUICK_STREAMLINES if quick else _STREAMLINES
    folder.mkdir(parents=True, exist_ok=True)
    try:
        scan = real_scan("philips-brain32").resolve()
        fits = {"`dwidenoise` + `csd`": ("csd.nii.gz", speed.baseline_cost(scan, folder, threads))}
    except UnavailableError as error:
        raise click.ClickException(str(error)) from error
    mask = scan / "mask.nii.gz"
    for lmax in (8, 14):
        fod = f"narm-{lmax}.nii.gz"
        fit = ("fit", scan / "dwi.nii.gz", "--mask", mask, "--fod-lmax", lmax, "-o", fod)
        fits[f"narm, lmax {lmax}"] = fod, processes.narm(*fit, folder=folder, threads=threads)

    costs = {}
    for name, (fod, cost) in fits.items():
        seconds, points = _tracking(fod, mask, count, folder, threads)
        costs[name] = cost.seconds, seconds * _STREAMLINES / count, seconds / points, points / count
    peer, rows = next(iter(costs.values())), []
    for name, (fitting, tracking, per_point, length) in costs.items():
        ratios = ((fitting + tracking) / sum(peer[:2]), per_point / peer[2])
        seconds = (f"{fitting:.0f}", f"{tracking:.0f}")
        rows.append([name, *seconds, *(f"{ratio:.2f}×" for ratio in ratios), f"{length:.0f}"])
    header = ["FOD", "Fit (s)", "`tckgen` (s)", "Both", "Time per point", "Points per streamline"]
    scaled = f" `tckgen`'s time is scaled up from {count:,} streamlines." * quick
    text = f"{processes.hardware()}; {threads} threads.{scaled}\n\n{tables.markdown(header, rows)}"
    click.echo(text)
    tables.publish("tracking-time", text)


if __name__ == "__main__":
    main()
