"""The tuned constants of narm-plus, and switches for the benchmark of each part's worth."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything else that the method needs, it measures on the scan.

    Attributes:
        bandwidths: The distances between local-PCA estimates, in σ, at which a neighbour's weight
            has fallen by e. Each gives one candidate for the blend.
        risk_inflation: How much more the noise that a nonlinear candidate keeps counts in its
            risk. Such estimates gain their squared error partly by dropping weak fibres.
        least_prior_variance: The least departure of a voxel from its neighbours, in σ².
        isotropic_weights: Of b=0 and of the shells' means. They vary with T2 and microstructure by
            far more than their noise, so they should part the tissues but hardly bend the FOD.
        pulsation: The share of its b=0 signal by which flow makes CSF's signal vary.
        misfit: The share of their signal by which fibres depart from the scan's one response.
        penalty: λ in standard deviations of a needlet's score.
        needlet_share: A factor on the needlets' part of the penalty, which leaves the l=0 term's.
        learned: Whether the learned filter is among the candidates.
        width: One width for all lobes, in place of each voxel's own.
    """

    bandwidths: tuple[float, ...] = (3.0, 6.0)
    risk_inflation: float = 0.2
    least_prior_variance: float = 0.08
    isotropic_weights: tuple[float, float] = (0.12, 0.6)
    pulsation: float = 0.05
    misfit: float = 0.15
    penalty: float = 0.0014
    needlet_share: float = 1.0
    learned: bool = True
    width: float | None = None
