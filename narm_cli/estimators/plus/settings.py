"""The tuned constants of narm-plus, and switches for the benchmark of each part's worth."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything else that the method needs, it measures on the scan.

    Attributes:
        widths: The distances between pilot signals, in σ, at which a neighbour's weight has fallen
            by e. Each gives one candidate for the blend.
        risk_inflation: How much more the noise that a nonlinear candidate keeps counts in its
            risk. Such estimates gain their squared error partly by dropping weak fibres.
        prior_variance_factor: How much more a voxel departs from its neighbours beyond degree 2
            than the scan's mean says. Crossings, which depend on those degrees, depart most.
        least_prior_variance: Its least departure, in σ².
        variance_inflation: A factor on all departures, and on the noise that a fibre must stand
            out of.
        penalty: λ in standard deviations of a needlet's score, at a contrast of one.
        b0_weight: The weight of b=0. It varies with T2 and flow by far more than its noise, so it
            should part grey matter from CSF but not bend the FOD.
        pulsation: The share of its b=0 signal by which flow makes CSF's signal vary.
        continuation: The most of an FOD's shape that comes from the FODs along its fibres.
        floor_rounds: Rounds of taking the Rician bias off the signal. More amplify the noise.
        learned: Whether the learned filter is among the candidates.
        unshrink: Whether the pooling's Gaussian prior is divided out.
        disperse: Whether lobes are as broad as the scan's usual fibre.
    """

    widths: tuple[float, ...] = (3.0, 6.0)
    risk_inflation: float = 0.2
    prior_variance_factor: float = 1.5
    least_prior_variance: float = 0.05
    variance_inflation: float = 1.0
    penalty: float = 0.0037
    b0_weight: float = 0.12
    pulsation: float = 0.05
    continuation: float = 0.35
    floor_rounds: int = 5
    learned: bool = True
    unshrink: bool = True
    disperse: bool = True

    def after_denoising(self, evidence: float) -> "Settings":
        """A denoiser has already made a low-rank guess, and has left errors that noise does not."""
        return replace(
            self,
            risk_inflation=self.risk_inflation + 3 * evidence,
            variance_inflation=self.variance_inflation * (1 + evidence),
            prior_variance_factor=self.prior_variance_factor / (1 + evidence / 2),
        )
