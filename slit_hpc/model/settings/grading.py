"""The limits beyond which a fit gets grade B (look first) or grade C (do not use)."""

from dataclasses import dataclass
from typing import NamedTuple


class Limits(NamedTuple):
    """The value of a diagnostic beyond which the grade is B, and that beyond which it is C."""

    b: float
    c: float

    def grade(self, value: float) -> str | None:
        """Return the grade that a value earns, "B" or "C", or None if it is within both limits."""
        sign = 1 if self.c > self.b else -1
        if sign * (value - self.c) > 0:
            return "C"
        return "B" if sign * (value - self.b) > 0 else None


@dataclass(frozen=True)
class GradeLimits:
    """The limits on the diagnostics of a fit. One number is a limit of B, unless it says C."""

    search_score: Limits = Limits(b=70.0, c=40.0)
    """The least lead in χ² of the search's scene over one with no lens. Noise, a galaxy's ripples
    and chance neighbours reach about 40, so a lower score means that no lensing was found."""

    arc_significance: Limits = Limits(b=18.0, c=12.0)
    """The least signal-to-noise ratio of all the lensed light. A free-form source draws about 10σ
    out of noise and a galaxy's ripples, so grade C means that no lensing was found."""

    counter_image_significance: Limits = Limits(b=6.0, c=4.0)
    """The least significance of the counter-image, in σ. Without one, θ_E is a guess, so grade C
    means that no lensing was found."""

    multiply_imaged_share: Limits = Limits(b=0.6, c=0.3)
    """The least share of the lensed signal that is multiply imaged. Any lens can fit the rest."""

    source_size: Limits = Limits(b=0.6, c=0.8)
    """The largest size of the source, as a fraction of θ_E. A wrong lens can fit the image by
    copying it into the source, which is then about as large as the ring."""

    residual_share: Limits = Limits(b=0.15, c=0.5)
    """The most structure in the residuals, as a share of the arcs' signal. Spiral arms and dust
    can pass for arcs, and then leave such structure."""

    einstein_radius_change: Limits = Limits(b=0.08, c=0.25)
    """The largest change of ln θ_E from the search's compact source to the fit's free-form one. A
    large change shows that the free-form source has taken up light that is not lensed."""

    rival_odds: float = 0.05
    """The highest odds of another lens, which a pixelated source has fitted too."""

    rival_score: float = 0.85
    """The highest score of another lens, as a share of the best, whatever its odds. Scenes that
    tie differ in an object's role, which the pixels alone judge poorly."""

    einstein_radius_error: float = 0.04
    """The largest error of θ_E, as a share of it. Arcs that fix it no better leave it to the priors
    on the lens's shape."""

    least_ring_size: float = 1.3
    """The least θ_E, in widths of the PSF. A smaller ring blends with the galaxy's core."""

    chi2_nu: Limits = Limits(b=1.2, c=5.0)
    """The highest χ² per fitted pixel, as the errors assume a model that fits. Three times the
    scatter of χ²_ν is added to the limit of grade B. At that of grade C, the model misses by more
    than twice the noise."""

    least_chi2_nu: float = 0.7
    """The lowest χ² per fitted pixel, before its scatter is allowed for. A free-form source does
    not absorb so much of the noise, so a lower value shows that the noise is overstated."""

    residual_peak: float = 10.0
    """The most significant patch of the residuals, in σ. Noise never reaches this, but a
    neighbour, a cosmic ray or too simple a mass model does."""

    outlier_pixel: float = 7.0
    """The largest residual of one pixel on the arcs, in σ. Noise reaches 4σ. The source absorbs
    part of a cosmic ray there, which then pulls the lens."""

    noise_mismatch: float = 0.2
    """The largest difference between the sky's measured noise and the job's, in its relative rms
    or in its correlation. Either changes the errors by about as much."""

    edge_brightness: float = 0.05
    """The most light at the edge of the source's grid, as a fraction of the source's peak. More
    shows that the grid cuts the source off, or that the source holds other light."""

    grid_scatter: float = 2.0
    """The largest scatter of the best fit as the source's grid is shifted, in σ. The source is
    then too sharp for r_pix, and the mean over the shifts is uncertain by half of the error."""

    strongest_shear: float = 0.15
    """The strongest external shear. The surroundings of few galaxies give more, so a stronger one
    often stands for a second deflector."""

    least_axis_ratio: float = 0.35
    """The least axis ratio of a mass. Dark haloes are rounder, so a flatter one often stands for a
    second deflector."""

    prior_tension: float = 4.0
    """The furthest that a parameter may lie from the mean of its Gaussian prior, in σ."""

    r_pix_tension: float = 2.0
    """The largest difference of a parameter's mean between two r_pix, in units of their two
    errors added in quadrature. Beyond it, the result depends on the source's pixels."""

    failed_proposals: Limits = Limits(b=0.01, c=0.1)
    """The largest share of a chain's proposals whose solve failed. Those are rejected, so a part
    of the posterior may be missing."""

    quasar_p_value: Limits = Limits(b=1e-3, c=1e-8)
    """The least chance that noise alone fits a quasar's positions as badly as the lens does. The
    limit of grade B also holds for the ratios of its time delays."""

    quasar_psf_change: float = 0.5
    """The largest correction that a quasar's images make to the given PSF, as a share of its
    norm. A larger one suggests a PSF of the wrong pixel size, or images that are not points."""

    quasar_psf_misfit: float = 0.1
    """The largest share of the light of a quasar's images that no single PSF explains. Saturated
    pixels and blended images leave more."""

    quasar_flux_anomaly: float = 3.0
    """The largest factor between the flux of a quasar's image and the lens's prediction of it.
    Microlensing and dust seldom reach this."""

    caustic_distance: float = 0.1
    """The least distance of a SOURCE_POSITION point from a caustic, in image pixels. A nearer one
    gets grade C: its images blend, and the fit has false minima, as it can trade their positions
    against their fluxes and the host's light."""

    point_magnification: float = 25.0
    """The highest magnification of an image of a SOURCE_POSITION point. A higher one gets grade C,
    as that image is about to merge with another."""


GRADING = GradeLimits()
