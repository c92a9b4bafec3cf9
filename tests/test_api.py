import re

import numpy as np
import pytest

import narm_cli
from tests.support import CHECKOUT, PHANTOM, narm
from tests.synthetic import read

# Users' scripts rely on these for ever. Add to them, but never remove or rename one.
PROMISED = """
    estimate_response fit find_peaks compare FitOptions FitResult Status Comparison
    Scan GradientTable Voxels Response Responses Fod Peaks NarmError InputError OutputError
    load_scan load_fod save_fod load_peaks save_peaks load_responses save_response
    set_threads __version__ check_gradients GradientCheck save_report scan_from_arrays
    Confidence save_confidence save_bedpostx
"""


def test_the_promised_names():
    assert sorted(narm_cli.__all__) == sorted(PROMISED.split())
    for name in set(narm_cli.__all__) - {"__version__"}:
        assert getattr(narm_cli, name).__name__ == name
    with pytest.raises(AttributeError):
        narm_cli.unheard_of  # noqa: B018


def test_the_documented_script_gives_what_the_command_does(here):
    (here / "phantom").symlink_to(PHANTOM)
    page = (CHECKOUT / "docs/python-api.md").read_text("utf-8")
    assert all(f"`{name}" in page for name in PROMISED.split())
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
    narm("fit", "phantom/dwi.nii.gz", "--mask", "phantom/mask.nii.gz", "-o", "command.nii")
    np.testing.assert_allclose(read("fod.nii.gz"), read("command.nii"), atol=0.01)
