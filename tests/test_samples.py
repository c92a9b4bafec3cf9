"""Files that narm 0.2.0 wrote, which every later version must read."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from narm_cli import load_fod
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
    amounts = image.first_volume(image.everywhere()).reshape(3, 5, 7)
    assert amounts[voxel] == pytest.approx(1 / np.sqrt(4 * np.pi), rel=0.1)


def test_a_study_of_narm_0_2_0_is_finished(here):
    shutil.copytree(TEST_DATA / "study-0.2.0", ".", dirs_exist_ok=True)
    before = contents(Path("out/sub-01"))
    Path("out/summary.tsv").unlink()
    assert "skipping 1 finished" in narm(*BATCH).stderr
    assert contents(Path("out/sub-01")) == before and summary() == {"sub-01": "done"}
    assert load_fod(output("01")).coefficients.shape == (48, 120)
