"""The constants that shape the source's prior, and the linear solve at each lens.

The priors' constants are the same for every job. They were chosen on faint real lenses, and on
simulated ones other than those that test the errors.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StarletRule:
    """How the weights q of a starlet prior follow from an earlier solution s.

        u_j = ⟨(Φ_j s)²⟩ + ρ u_{j+1},    q_j = K c^j ‖φ_j‖² / (u_j + (f σ / 2^j)²)

    Φ_j s is the starlet scale j, from the finest at j = 0, and ⟨·⟩ is a mean over that scale's own
    extent. ‖φ_j‖² is the scale's variance for unit white noise, and σ is a typical pixel's noise.
    """

    strength: float
    """K, the prior's strength at the finest scale. A larger one gives a smoother solution."""

    stiffening: float
    """c, the factor by which the strength grows from each scale to the next coarser one.

    A broad pattern that is barely significant holds a great deal of flux, which may be noise or the
    lens galaxy's. Too fast a growth smooths faint knots away, and the lens then drifts to suit the
    smoother source.
    """

    inherited_variance: float
    """ρ, the share of the next coarser scale's variance that each scale inherits.

    Without it, detail that the data barely resolve, such as a nucleus, is penalised away and biases
    the lens. Nothing is inherited from the coarse scale, which is only a mean level.
    """

    noise_floor: float
    """f, the least rms of a coefficient at the finest scale, as a share of a pixel's noise.

    It lets a coefficient that was zero come back.
    """

    galaxy_share: float
    """Coefficients of up to this share of the smooth lens galaxy's own are left free too."""

    search_strength: float
    """K while rival lenses are compared. A stiffer source mimics a wrong lens's arcs less well."""

    search_stiffening: float
    """c while rival lenses are compared."""

    search_galaxy_share: float
    """`galaxy_share` while rival lenses are compared, as the smooth galaxy is not yet in place."""


@dataclass(frozen=True)
class SolverConstants:
    """The priors of the pixelated source and lens light, and the limits of their solves."""

    source_prior: StarletRule = StarletRule(
        strength=0.6,
        stiffening=1.25,
        inherited_variance=0.3,
        noise_floor=0.03,
        galaxy_share=0,
        search_strength=2.0,
        search_stiffening=1.5,
        search_galaxy_share=0,
    )
    """The prior of the pixelated source."""

    lens_light_prior: StarletRule = StarletRule(
        strength=4.0,
        stiffening=1.0,
        inherited_variance=0.02,
        noise_floor=0.003,
        galaxy_share=0.15,
        search_strength=4,
        search_stiffening=1,
        search_galaxy_share=0.5,
    )
    """The prior of STARLETS lens light. It is stiffer, as no PSF keeps it from fitting noise."""

    host_narrowest: float = 0.75
    """The σ of the narrowest Gaussian of a quasar's host, in image pixels. Behind a double, which
    magnifies little, a narrower one is a point, and would take the quasar's own flux."""

    host_widest: float = 0.2
    """The most that the σ of a host's Gaussian may be, as a share of the source grid's side."""

    host_width_ratio: float = 1.7
    """The ratio of the widths of a host's successive Gaussians."""

    host_shape_rms: float = 0.3
    """The rms of the terms that move and flatten a host's Gaussian, as a share of the light."""

    host_detail: float = 0.05
    """A host's starlet coefficients are free up to this share of its smooth profile's, at least.
    No real galaxy is smoother, and faint detail could not otherwise come to be fitted."""

    reweighting_tolerance: float = 1e-4
    """The tolerance, in ln L per fitted pixel, of a solve that only feeds the next reweighting."""

    least_leaked_light: float = 0.02
    """A masked pixel is modelled if the PSF takes this share of its light to fitted pixels."""

    least_pattern_variance: float = 0.2
    """A mix of marginalised patterns is dropped if it adds less than this to a unit variance."""

    whitening_radius: float = 3.7
    """The radius in pixels from which correlated noise is predicted. It holds 22 earlier pixels."""

    resampled_whitening_radius: float = 6.2
    """The radius in pixels from which resampled noise is predicted. It holds 60 earlier pixels.

    A pixel's neighbours are recorded as the bits of one integer, so there can be at most 62.
    """

    resampled_eigenvalue: float = 0.05
    """Noise counts as resampled if its neighbours' correlation matrix has a smaller eigenvalue."""

    white_noise_floor: float = 0.12
    """White noise is added to resampled noise until its least eigenvalue is this share of σ².

    Resampled noise has almost no power at some frequencies, and a filter that followed it there
    would misjudge the noise at the frequencies of the arcs.
    """

    clipping_tolerance: float = 0.002
    """The χ² per fitted pixel that a picture may lose when its negative source pixels become 0."""

    positivity_stiffness: float = 10
    """The penalty on a picture's negative source pixel, in units of the cost's own curvature."""

    positivity_rounds: int = 6
    """The most times that a picture is solved again with a penalty on its negative pixels."""

    threshold_scales: int = 6
    """The threshold solver's default number of starlet scales, as in Galan et al. (2021)."""

    threshold_final_share: float = 0.25
    """The share of the threshold solver's first loop that is spent at the final threshold."""


SOLVER = SolverConstants()
