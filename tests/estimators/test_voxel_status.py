import numpy as np
import pytest

from narm_cli.estimators.result import Status
from narm_cli.estimators.voxel_status import report_voxel_status
from narm_cli.model.voxels import Voxels

VOXELS = Voxels(np.pad(np.ones((20, 20, 20), bool), 2), np.eye(4))


@pytest.mark.parametrize(
    ("kind", "place", "told", "is_warning"),
    [
        (Status.SKIPPED, np.s_[12, 12, 12], "1 of 8,000 voxels was skipped", False),
        (Status.SKIPPED, np.s_[2:4, 8:13, 8:13], "50 of 8,000 voxels were skipped", False),
        (Status.SKIPPED, np.s_[10:12, 8:13, 8:13], "Deep inside the mask: 50 voxels", True),
        (Status.FAILED, np.s_[10:12, 8:13, 8:13], "Deep inside the mask: 50 voxels", True),
        (Status.UNCONVERGED, np.s_[10:12, 8:13, 8:13], "50 of 8,000", False),
        (Status.SKIPPED, np.s_[2], "400 of 8,000", True),
        (Status.UNCONVERGED, np.s_[12], "400 of 8,000", True),
    ],
)
def test_troubles_are_judged_by_their_share_and_place(kind, place, told, is_warning, caplog, notes):
    status = np.zeros(VOXELS.shape, np.uint8)
    status[place] = kind
    report_voxel_status("dwi", VOXELS, VOXELS.take(status))
    (message,) = caplog.messages + notes
    assert told in message and bool(caplog.messages) == is_warning
