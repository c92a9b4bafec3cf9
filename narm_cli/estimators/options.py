"""What a user may choose about a fit."""

from dataclasses import dataclass

import numpy as np

METHODS = ("narm-plus", "sn-lasso", "pmarm", "narm-ot-1", "narm-ot", "narm-h")


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions:
    """Settings of `fit`. None leaves the choice to the data or to the method.

    Attributes:
        method: One of `METHODS`.
        shells: The b-values to use; b=0 is always used. Default: all.
        lmax: The even degree, 2 to 12, at which the data term is cut.
        fod_lmax: The even degree, `lmax` to 14, of the FOD. Default: `lmax` + 4, at most 12.
        normalise: "b0" divides each voxel by its b=0 signal; "none" keeps raw units.
        sigma: The noise level in raw units: a number, or one per voxel of the scan.
        penalty: A fixed λ, for signals divided by b=0.
        tolerance: The solver's relative tolerance in the final fit.
        steps: S, the number of smoothing steps.
        rate: r; step s pools within r**s times the smallest voxel side.
        alpha: The share of voxels at each end whose γ is rescaled (NARM).
        gamma: A fixed γ (NARM and PMARM).
        c0: The constant of PMARM's stopping rule.
        ot: "flow", the fast stand-in for the OT distance, or the paper's "sinkhorn".
        kappa: The regularisation of "sinkhorn", at least 0.005.
    """

    method: str = "narm-plus"
    shells: tuple[float, ...] | None = None
    lmax: int | None = None
    fod_lmax: int | None = None
    normalise: str = "b0"
    sigma: float | np.ndarray | None = None
    penalty: float | None = None
    tolerance: float | None = None
    steps: int | None = None
    rate: float | None = None
    alpha: float = 0.15
    gamma: float | None = None
    c0: float = 0.1
    ot: str = "flow"
    kappa: float = 0.02
