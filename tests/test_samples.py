"""Files that earlier releases wrote, which every later version must read."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from narm_cli import compare, load_fod, load_peaks
from narm_cli.io.images.reader import open_image
from narm_cli.io.results.sidecars import load_sidecar
from tests.studies import BATCH, output, summary
from tests.support import TEST_DATA, contents, narm

TISSUES = TEST_DATA / "tissues"


def test_an_fod_in_mrtrix_format_opens_with_its_sidecar():
    fod, sidecar = load_fod(TISSUES / "wm.mif.gz"), load_sidecar(TISSUES / "wm.mif.gz")
    assert fod.lmax == sidecar["lmax"] == 14
    assert sidecar["narm_version"] == "0.2.0" and len(fod.coefficients) == 105


@pytest.mark.parametrize(
    ("tissue", "voxel"), [("wm", (1, 4, 0)), ("gm", (1, 0, 1)), ("csf", (1, 1, 6))]
)
def test_a_voxel_full_of_one_tissue_holds_its_sh_unit(tissue, voxel):
    image = open_image(TISSUES / f"{tissue}.mif.gz")
    fractions = image.first_volume(image.everywhere()).reshape(3, 5, 7)
    assert fractions[voxel] == pytest.approx(1 / np.sqrt(4 * np.pi), rel=0.1)


@pytest.mark.parametrize(
    ("release", "flags"), [("0.2.0", []), ("0.3.1", ["--confidence"]), ("0.4.0", ["--confidence"])]
)
def test_a_study_of_an_earlier_release_is_finished(here, release, flags):
    shutil.copytree(TEST_DATA / f"study-{release}", ".", dirs_exist_ok=True)
    before = contents(Path("out/sub-01"))
    Path("out/summary.tsv").unlink()
    assert "skipping 1 finished" in narm(*BATCH, *flags).stderr
    assert contents(Path("out/sub-01")) == before and summary() == {"sub-01": "done"}
    assert load_fod(output("01")).coefficients.shape == (48, 120)


def test_the_images_of_narm_0_3_1_open(here):
    folder = TEST_DATA / "fit-0.3.1"
    fod, peaks = load_fod(folder / "fod.mif.gz"), load_peaks(folder / "peaks.mif.gz")
    assert fod.coefficients.shape == (48, 45) and compare(fod, peaks).median_angle < 0.01
    assert open_image(folder / "fractions.mif.gz").header.volumes == 3
    narm("report", folder / "fod.mif.gz", "--maps", folder / "maps", "-o", "report.html")
    page = Path("report.html").read_text("utf-8")
    assert "narm 0.3.1" in page and "Fibre dispersion" in page
