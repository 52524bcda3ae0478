"""The constants that shape the best fit, its errors and the likelihood that it freezes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    """The thresholds and the priors' widths of the fit. σ is a parameter's error, unless stated."""

    most_rounds: int = 5
    """The most rounds of renewing the source's weights and refitting the lens under them."""

    settled_gain: float = 0.5
    """The rounds end when one gains less than this in ln L, as the lens has then moved under 1σ."""

    reweighting_gain: float = 3.0
    """The source is reweighted again for as long as a loop gains this much in log-evidence."""

    fewest_grids: int = 3
    """The fewest source grids over which the best fit is averaged. A large image gets no more."""

    most_grids: int = 16
    """The most source grids over which the best fit is averaged."""

    grid_precision: float = 0.08
    """Grids are added until their mean is known to this many σ in every parameter."""

    most_grid_scatter: float = 4.0
    """If the grids' best fits scatter by more than this many σ, their mean is of no use."""

    valley_rise: float = 1.5
    """The posterior counts as a curved valley if, at 2σ along a mass parameter, -ln L lies this
    far above a Gaussian's."""

    sharp_valley_rise: float = 20.0
    """Above this rise in -ln L, a valley's floor lies 1.5σ off its tangent at 1σ along it. Only
    the parameter that leads along the valley then keeps its mean over grids."""

    edge_margin: float = 3.0
    """The edge of a posterior of n parameters lies at √n plus this many σ from the best fit. A
    Gaussian has under 1e-4 of its mass beyond it."""

    enough_draws: int = 250
    """The effective number of importance draws at which the variances are known to about 10%."""

    fewest_draws: int = 25
    """With fewer effective draws than this, the errors are only a first estimate."""

    aliased_variance: float = 0.05
    """Each pixel gets enough rays to keep the source's aliased variance below this share of the
    pixel's noise variance."""

    least_magnification: float = 0.1
    """A pixel that is magnified less does not widen the source grid. Under lens light it gets no
    lensed light either, or the source's outskirts would fit the galaxy's core."""

    most_zoom: float = 5.0
    """The most mesh lines to one source pixel, where the data resolve a nucleus or a knot."""

    psf_patterns: int = 32
    """How many combinations of the PSF's error modes are marginalised: those that show most."""

    quasar_psf_patterns: int = 80
    """How many combinations of the modes of a quasar's PSF are marginalised: those that show most.
    The others are subtracted as they were fitted."""

    quasar_grid_pixels: int = 120_000
    """The most fitted pixels, summed over the source grids, that the mean over grids may take in a
    job with a quasar, whose solves cost several times the usual."""

    psf_error_beside_quasar: float = 0.4
    """The share of the PSF's smooth errors that the host keeps once the quasar has measured the
    PSF. What is left is a matter of colour, which moves a broad band's wavelength by about 2%."""

    galaxy_model_error: float = 0.01
    """The share of a galaxy's light that counts as noise when its smooth model is fitted. Real
    galaxies are not elliptical to better than this."""

    galaxy_core_error: float = 0.05
    """The further share that counts as noise near a galaxy's centre, where PSF errors show."""

    galaxy_twist_sd: float = 0.03
    """The prior's width on e1 and e2 of each set of a galaxy's Gaussians, about the middle set's.
    It lets the isophotes twist a little."""

    galaxy_disc_sd: float = 0.2
    """The prior's width on e1 and e2 of a galaxy's disc, which may be far flatter than the rest."""

    galaxy_centre_between_bands: float = 0.02
    """The rms arcseconds by which dust and colour gradients move a galaxy's centre in each band."""

    galaxy_centre_sd_beside_quasar: float = 0.01
    """The arcseconds by which a quasar's glare leaves the lens galaxy's centre in doubt."""

    galaxy_shape_sd_beside_quasar: float = 0.06
    """The doubt that a quasar's glare leaves in the lens galaxy's e1 and e2."""


FIT = FitSettings()
