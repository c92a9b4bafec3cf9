from pathlib import Path

import numpy as np
import pytest

from narm_cli.io.scans import ScanFiles
from narm_cli.study.screening import why_no_diffusion_scan
from tests.synthetic import save

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("table", ["bval", "b"])
@pytest.mark.parametrize(
    ("volumes", "b_values", "reason"),
    [
        (4, [0, 0, 0, 0], "only b=0"),
        (3, [5, 0, 5], "only b=0"),
        (20, [5] * 20, "only b=0"),
        (20, [55, 65] * 10, "only b=0"),
        (1, [0], "single volume"),
        (1, [1000], "single volume"),
        (1, None, "single volume"),
        # In ms/µm², too short, cut off, with the wrong table or with none: the fit must judge.
        (20, [0] + [1] * 19, None),
        (7, [0] + [1000] * 6, None),
        (1, [0] + [1000] * 19, None),
        (20, [0, 0], None),
        (20, None, None),
        (2, [0, np.nan], None),
    ],
)
def test_what_cannot_be_a_diffusion_scan(table, volumes, b_values, reason):
    dwi = save("dwi.nii", np.ones((3, 3, 3, volumes)))
    if b_values and table == "b":
        np.savetxt("dwi.b", [[1, 0, 0, b] for b in b_values])
    elif b_values:
        np.savetxt("dwi.bval", [b_values])
        Path("dwi.bvec").touch()
    found = why_no_diffusion_scan(ScanFiles(dwi))
    assert reason in found if reason else found is None


def test_a_damaged_image_is_not_left_out():
    Path("dwi.nii").write_text("spoilt")
    assert why_no_diffusion_scan(ScanFiles(Path("dwi.nii"))) is None
