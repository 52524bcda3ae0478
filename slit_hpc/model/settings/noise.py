"""The constants that shape an image's noise, its PSF and its mask as they are read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NoiseSettings:
    """The thresholds by which an image is checked against its stated noise, PSF and mask."""

    min_sky_pixels: int = 400
    """The fewest pixels of blank sky on which the noise is measured."""

    sky_tolerance: float = 0.07
    """The least error in the rms, as a fraction, or in the neighbours' correlation that is mended.

    A smaller one changes no error bar by much. The error must also exceed what chance explains.
    """

    max_correlation_radius: int = 5
    """The largest lag in pixels out to which the noise's correlation is measured."""

    resampled_correlation: float = 0.6
    """The correlation of neighbouring pixels above which an image counts as interpolated.

    Drizzling alone does not reach it. Above it the widest kernel is fitted, by maximum likelihood.
    """

    light_like_correlation: float = 0.45
    """The correlation of neighbouring pixels above which a small area of "sky" may be light."""

    min_noise_power: float = 0.02
    """The least power at any spatial frequency of a correlation kernel, where white noise has 1.

    The likelihood divides by this power, so a lower one would put all the weight on a few waves.
    """

    huge_noise_factor: float = 1000.0
    """The multiple of the sky's noise above which a pixel is taken to be marked as bad.

    Photons could cause such a noise only with a million times the sky's light.
    """

    penalties_against_sound_noise: tuple[float, float] = (16.0, 8.0)
    """The gains in χ² for which a given photon noise is replaced, if it is right on the sky.

    The first is for the growth that is measured on the image, and amounts to 4σ. The second is for
    another reading of the stated photons or of the header, which is more precise and so preferred.
    """

    penalties_against_map: tuple[float, float] = (9.0, 2.0)
    """The gains in χ² (3σ) for which the photon noise of a map is replaced, if its sky is wrong."""

    penalties_against_guess: tuple[float, float] = (4.0, 1.0)
    """The gains in χ² (2σ) for which any other photon noise is replaced, such as a header's."""

    negligible_photon_change: float = 0.06
    """The fractional change in the brightest pixels' noise below which a sound noise is kept."""

    least_ripple_frequency: float = 0.2
    """The least frequency of drizzling's ripples that is looked for, in cycles per pixel.

    A longer wave is as broad as an arc, and cannot be told from one without a model of the lens.
    """

    ripple_contrast: float = 25.0
    """How many times the median χ² gain of waves of its length a ripple must gain.

    Noise and round objects favour no direction. The best of an image's waves of noise reaches 10.
    """

    ripple_gap: float = 3.0
    """How many times the power of somewhat longer waves in its direction a ripple must have.

    The power of a thin arc, a trail or a spike falls with frequency, which gives a ratio below 1.
    """

    ripple_breadth: float = 0.05
    """The least ratio of the rippled slopes' mean squares, across and along their main direction.

    It is 1/3 on a round galaxy, and 0 on an undersampled trail or spike, whose steps repeat too.
    """

    least_power_under_ripples: float = 0.1
    """The least power of the noise against which ripples are weighed, where white noise has 1.

    The likelihood's short whitening filter does not follow a deeper trough in the spectrum.
    """

    negligible_ripples: float = 0.5
    """The height in σ that ripples must reach somewhere to be counted as noise."""

    photon_rise: float = 1.3
    """A map holds photon noise if its variance on bright pixels is this many times its median."""

    min_read_noise: float = 0.5
    """The rms in counts below which an image is taken to be a rate, whatever its header says."""

    psf_off_centre: float = 0.1
    """The distance in image pixels from a PSF's core to its middle, above which it is recentred.

    The offset shifts every fitted position, and positions on the sky are known about this well.
    """

    psf_summed_sampling: float = 1.5
    """The PSF pixels per image pixel from which they are summed. Coarser ones are interpolated."""

    doubtful_sharpness: float = 1.3
    """The factor in amplitude by which fine detail may exceed a star's without a warning."""

    certain_sharpness: tuple[float, float] = (1.6, 2.8)
    """The factors by which fine detail must exceed a star's for a PSF to count as supersampled.

    The second is for frequencies near Nyquist's, where drizzling adds detail of its own.
    """

    max_psf_error: float = 0.3
    """The largest fractional error of a PSF that a job may state. The model is linear in it."""

    min_fitted_pixels: int = 16
    """The fewest fitted pixels with which an image counts as covering the lens."""

    spike_height: float = 30.0
    """The height in σ above which a pixel that is sharper than the PSF gets a warning.

    A lower spike hardly troubles a solver, and shows in the residuals.
    """

    quiet_pixel_factor: float = 10.0
    """The factor by which a pixel's noise may lie below its neighbours' with no warning."""

    false_gap_chance: float = 1e-3
    """The chance that noise alone makes a block of zeros that is masked, anywhere in an image."""

    multiple_image_radius: float = 2.2
    """The radius in Einstein radii that holds every image of a multiply imaged source."""

    refused_mask_share: float = 0.25
    """A mask counts as inverted if a lesser share of its pixels is in `multiple_image_radius`."""

    doubted_mask_share: float = 0.6
    """A mask gets a warning if a lesser share of its pixels is in `multiple_image_radius`."""


NOISE = NoiseSettings()
