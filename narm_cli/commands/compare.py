"""`narm compare`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from narm_cli.commands import parameters
from narm_cli.commands.base import Command, print_fields, print_result
from narm_cli.commands.parameters import FILE, Number
from narm_cli.errors import InputError

if TYPE_CHECKING:
    from narm_cli.evaluation.comparison import Comparison


@click.command("compare", cls=Command)
@click.argument("fod_a", type=FILE)
@click.argument("fod_b", type=FILE)
@parameters.mask("those where either image has a value")
@click.option(
    "--transform",
    type=FILE,
    help="The rigid transform from `mrregister B A -type rigid -rigid FILE`, where A and B are "
    "images in the spaces of FOD_A and FOD_B. Or ITK's, as ANTs and QSIPrep write it, with A as "
    "the fixed image.",
)
@click.option(
    "--flirt",
    type=FILE,
    help="The same from `flirt -in B -ref A -dof 6 -omat FILE`. A and B must be stored on the "
    "grids of FOD_A and FOD_B.",
)
@click.option(
    "--kappa",
    type=Number(0),
    default=0.0,
    show_default=True,
    metavar="K",
    help="The regularisation of the OT distance: 0 is exact, and 0.005 the paper's.",
)
@parameters.as_json
@click.option("--map", "map_file", type=FILE, help="Write each voxel's flow distance.")
def command(
    fod_a: Path,
    fod_b: Path,
    mask: Path | None,
    transform: Path | None,
    flirt: Path | None,
    kappa: float,
    as_json: bool,
    map_file: Path | None,
    force: bool,
) -> None:
    """Measure how alike two FOD images are.

    The two may differ in lmax, and in their grids: each voxel of FOD_A is matched with the nearest
    of FOD_B, whose FOD is turned by any transform. FOD_B may also be a peaks image, such as the
    truth from `narm simulate`; then only the peaks are compared.

    \b
    Example:
      narm compare scan_fod.nii.gz rescan_fod.nii.gz --mask mask.nii.gz
    """
    if transform and flirt:
        raise click.UsageError("Give --transform or --flirt, not both.")

    from narm_cli.evaluation.comparison import compare, distance_map
    from narm_cli.io.images.writer import save_image
    from narm_cli.io.outputs import Outputs
    from narm_cli.io.results.compared_images import TransformFile, load_pair
    from narm_cli.io.results.sidecars import to_json
    from narm_cli.model.fod import Fod

    outputs = Outputs(images=[map_file], inputs=[fod_a, fod_b, mask, transform, flirt], force=force)
    outputs.check()
    path = transform or flirt
    a, b = load_pair(fod_a, fod_b, mask, TransformFile(path, bool(flirt)) if path else None)
    if map_file and not isinstance(b, Fod):
        raise InputError(f"{fod_b} holds peaks, and a distance needs two FODs. Leave out --map.")
    comparison = compare(a, b, kappa=kappa)
    if map_file and isinstance(b, Fod):
        distances = distance_map(a, b)
        with outputs.writing():
            save_image(map_file, distances, a.voxels, content="flow distance")
    if as_json:
        print_result(to_json(asdict(comparison)))
    else:
        print_fields(_in_words(comparison))


def _in_words(found: Comparison) -> dict[str, str]:
    def figure(value: float | None, form: str) -> str:
        return "no voxel to go by" if value is None else form.format(value)

    counted = f"of the {found.counted_voxels} voxels with at most three peaks"
    fields = {
        "voxels": str(found.voxels),
        "same peak count": figure(found.same_peak_count, "{:.3f} " + counted),
        "median peak angle": figure(found.median_angle, "{:.2f} degrees"),
    }
    if found.ot_voxels is None:
        return fields
    how = f"kappa {found.kappa:g}" if found.kappa else "exact"
    if found.ot_voxels < found.voxels:
        how += f", on a seeded sample of {found.ot_voxels} voxels"
    fields |= {
        "median OT distance": figure(found.median_ot, "{:.4f} radians (" + how + ")"),
        "median Hellinger": figure(found.median_hellinger, "{:.4f}"),
    }
    if found.one_sided_voxels is not None:
        fields["in one image only"] = str(found.one_sided_voxels)
    return fields
