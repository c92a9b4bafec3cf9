"""Whether a map of tissues from another image belongs to the scan, and lies where the scan does."""

import numpy as np

from narm_cli.calibration.examination import Examination
from narm_cli.model.tissue_map import TissueMap
from narm_cli.runtime.refusals import refuse

# The clearest fibres are this share of the voxels.
_CLEAREST = 0.1
LEAST_AGREEMENT = 0.5


def agreement(tissues: TissueMap, found: Examination) -> float:
    """How far the scan's clearest fibres lie in the map's white matter: 1 if all do, and 0 if no
    more than any voxel. Refused if low. Pathological and uncovered tissue have no say."""
    scan = found.scan
    weighted = scan.signal @ (~scan.gradients.is_b0).astype(np.float32)
    # Noise gives dark voxels a high FA.
    clarity = found.tensors.fa * np.minimum(weighted / np.median(weighted), 1) ** 2
    says = np.maximum(1 - tissues.pathological - tissues.uncovered, 1e-6)
    clearest = clarity >= np.quantile(clarity, 1 - _CLEAREST)
    usual, among = (
        float(np.average(tissues.white[rows], weights=says[rows])) for rows in (..., clearest)
    )
    figure = min((among - usual + _CLEAREST) / (1 - usual + _CLEAREST), 1)
    if figure < LEAST_AGREEMENT:
        refuse(
            f"{tissues.name} fits {scan.name} badly: only {among:.0%} of the scan's clearest "
            f"fibres lie in its white matter, against {usual:.0%} of all voxels. Register it to "
            "the scan, after correcting the scan's distortion, or leave out --tissue-prior."
        )
    return figure
