"""The constants that shape a scan for subhaloes, and a comparison of models by their evidence."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScanSettings:
    """The thresholds and priors of a scan for subhaloes.

    A subhalo's strength b is its deflection at its own centre, in arcseconds. θ_E is the Einstein
    radius of the smooth lens.
    """

    false_alarm: float = 0.01
    """The default chance that noise alone gives a detection anywhere on the map."""

    false_alarm_range: tuple[float, float] = (0.002, 0.5)
    """The chances that may be asked for. A lower one needs more draws than one rank should hold."""

    min_draws: int = 1000
    """The fewest draws of the noise from which the threshold of a detection is found."""

    min_draws_above_threshold: int = 10
    """More draws are made if fewer than this many would pass the threshold, and so define it."""

    max_places: int = 100**2
    """The most places that are tried. A larger image gets a coarser map, to bound the memory."""

    weakest_subhalo: float = 0.0005
    """The least b that is tried, in units of θ_E. The largest is 256 times as much."""

    gradient_span: float = 1.0
    """The distance across which the source's gradient is taken, in pixels of the image.

    A smooth fit mimics a subhalo with sharp detail in its source, and the true gradient of that
    detail would spoil the template just where the subhalo is.
    """

    source_detail: float = 0.25
    """The rms of the detail that the source may have at any scale, as a share of its brightness.

    Sparse weights forbid detail that is too faint to stand out. Without this allowance, a faint
    spiral arm would pass for a subhalo.
    """

    max_subhaloes: int = 3
    """The most subhaloes that are added. More peaks than that point to a wrong smooth model."""

    max_strength: float = 0.3
    """The upper bound of the uniform prior on b in the full fit, in units of θ_E."""

    centre_half_width: float = 0.3
    """The half-width of the uniform prior on a subhalo's x and y, in units of θ_E."""

    lead_over_peak: float = 5.0
    """The gain in ln Z that another start needs to be preferred to the map's highest peak.

    It is this large because the evidence of a short fit is rough.
    """

    max_distance_from_peak: float = 0.3
    """A fitted subhalo that is further than this from its peak, in units of θ_E, gets a warning."""

    min_fitted_sigma: float = 2.0
    """A fitted subhalo whose b is fewer standard deviations than this from 0 gets a warning."""

    injections: int = 8
    """The number of subhaloes that are added to the image, to measure how much a fit hides."""

    injected_significance: float = 5.5
    """The significance of an added subhalo, in σ. A new fit leaves about a threshold's worth."""

    min_share_left: float = 0.2
    """The least share of a subhalo's significance that a smooth fit is taken to leave."""

    max_coefficients: int = 20
    """The most starlet coefficients that a free-form correction may have."""

    clump_convergence_rms: float = 0.5
    """The rms of the Gaussian prior on the peak convergence of a positive free-form term."""

    hole_convergence_rms: float = 0.1
    """The rms of the Gaussian prior on the peak convergence of a negative free-form term.

    Without it, a clump is matched as well by a hole on another image of the same knot of the
    source, though that hole is deeper than the lens has mass to give.
    """


@dataclass(frozen=True)
class EvidenceSettings:
    """The tolerances of the Bayesian evidence, ln Z."""

    min_ray_match: float = 0.9
    """Two fits share a prior for the source only if their rays match better than this, out of 1.

    Below it, the two lenses do not see the same source.
    """

    max_slope_draws: int = 192
    """The most draws that measure the determinant's slope. With few, its noise would move ln Z."""

    solve_tolerance: float = 0.05
    """The error in ln L that each solve for the source may leave."""

    target_error: float = 0.2
    """The error in ln Z at which the integral over the lens stops, as does the determinant."""

    min_rounds: int = 12
    """The fewest rounds of importance sampling, which needs several to adapt to the posterior."""

    max_rounds: int = 48
    """The most rounds of importance sampling. The error that is then left is reported."""

    max_probes: int = 256
    """The most random probes of the determinant. The error that is then left is reported."""


SCAN = ScanSettings()
EVIDENCE = EvidenceSettings()
