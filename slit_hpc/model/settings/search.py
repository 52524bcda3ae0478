"""The constants that shape the search for a lens, and the priors and masks of a starter job."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """The priors' widths and the thresholds of the search. σ is that of the image's noise."""

    smallest_theta_E: float = 0.3
    """The smallest Einstein radius that is tried, in arcseconds."""

    field_radius: float = 4.0
    """The arcseconds on each side of the centre that are searched first. They hold nearly every
    galaxy's ring, and wider views on larger pixels follow."""

    view_pixel: float = 0.1
    """The arcseconds to which finer pixels are binned for the search. Arcs are seldom thinner."""

    theta_E_hint_factor: float = 1.3
    """The factor by which an Einstein radius that the user gives may be off."""

    theta_E_bound_factor: float = 1.5
    """The starter job lets θ_E move from the search's value by up to this factor."""

    ellipticity_ratio: float = 0.7
    """The prior's mean for the mass's ellipticity, over the light's, as a halo is rounder than
    its stars."""

    ellipticity_sd: float = 0.1
    """The prior's width on the mass's e1 and e2."""

    centre_sd: float = 0.05
    """The prior's width on the mass's centre about the light's, in arcseconds. The mass of SLACS
    lenses lies on their light (Bolton et al. 2008). Beyond θ_E = 2″ it grows in proportion."""

    shear_sd: float = 0.05
    """The prior's width on each component of the shear. Surroundings give a few per cent."""

    slope_mean: float = 2.0
    """The prior's mean for a free power-law slope, as massive galaxies are nearly isothermal."""

    slope_sd: float = 0.25
    """The prior's width on a free power-law slope."""

    ellipticity_sd_without_galaxy: float = 0.15
    """The prior's width on e1 and e2, about 0, where the image shows no lens galaxy."""

    centre_sd_without_galaxy: float = 0.25
    """The prior's width on the centre where the image shows no lens galaxy, as a share of θ_E."""

    quasar_ellipticity_ratio: float = 0.9
    """The prior's mean for the ellipticity of a quasar's lens, over the light's. A quasar is found
    by its images, and flat lenses split it most often."""

    quasar_ellipticity_sd: float = 0.15
    """The prior's width on e1 and e2 of a quasar's lens, whose light the glare leaves in doubt."""

    quasar_shear_sd: float = 0.07
    """The prior's width on the shear of a quasar's lens, as strong shears make more quads."""

    galaxy_detection: float = 5.0
    """The significance, in σ, that a peak needs to count as the lens galaxy."""

    cosmic_ray_significance: float = 4.5
    """The significance, in σ, that the Laplacian of a cosmic ray's pixel must reach."""

    faintest_object: float = 4.5
    """The significance, in σ, that a peak needs to be an object with a role of its own."""

    hidden_object: float = 6.0
    """The significance, in σ, that a residual on the arcs needs to be tried as an object."""

    most_objects: int = 24
    """The most small objects that a field holds. Fainter or further ones are left in the noise."""

    most_galaxies: int = 6
    """The most objects, beside the main galaxy, that are fitted with a GALAXY's wings."""

    least_galaxy_light: float = 0.025
    """An object with this share of the main galaxy's light has wings that could pass for arcs."""

    least_deflector_light: float = 0.01
    """An object with less than this share of the main galaxy's light gets no mass."""

    companion_sd: float = 0.4
    """The scatter of the logarithm of a galaxy's θ_E about the value that its light implies."""

    shape_error: float = 0.15
    """The share of all light but the main galaxy's that counts as noise in the search. A few
    Gaussians describe a distant galaxy no better."""

    prior_narrowing: float = 0.6
    """The factor on the priors' widths in the search, where the misfit is far above the noise."""

    object_price: float = 20.0
    """The χ² that any foreground object costs, for its six numbers."""

    round_object_share: float = 0.25
    """The share of its own gain in χ² that a foreground object costs besides. A lens fits an image
    less well than a free shape does by about so much."""

    arc_share: float = 0.5
    """That share for an object that is stretched around the lens, which few are by chance."""

    arc_stretch: float = 0.25
    """The ellipticity around the lens from which an object looks like a piece of an arc."""

    bright_object: float = 1000.0
    """Beyond this gain in χ², an object's price grows only as the root of the gain."""

    clump_price: float = 25.0
    """The χ² that each clump of the source costs, for its eight numbers."""

    mass_price: float = 0.03
    """The share of the score that a mass on a small object must gain, beyond `object_price`. Any
    further freedom takes up about so much of a bright source's misfit."""

    halo_price: float = 40.0
    """The χ² that a group's halo must gain. Its five numbers also slow the chains."""

    source_extent: float = 1.0
    """The arcseconds within which clumps may be parts of one distant galaxy."""

    close_image_credit: float = 30.0
    """The scale, in χ², of the credit for a bright image by a ring of up to 1″."""

    galaxy_contrast: float = 0.04
    """A galaxy's own arms, shells and dust lanes against its light. Such arcs score half."""

    rare_ring: float = 3.0
    """Few lenses have a ring of over so many arcseconds, while chance alignments and spiral arms
    grow common. The score of a far larger ring is halved."""

    contorted_chi2: float = 36.0
    """A lens that misses its priors by this χ² scores half."""

    perturbing_deflection: float = 0.05
    """A neighbour gets a mass if its light implies a deflection on the ring of over this share
    of θ_E, beyond what a shear can mimic."""

    clear_score: float = 150.0
    """The score from which a ring is beyond doubt. A weaker one gets a second look."""

    judge_error: float = 0.05
    """The share of the light that counts as noise when a pixelated source compares scenes."""

    leftover: float = 6.0
    """The significance, in σ, from which light that a pixelated source leaves is masked."""

    leftover_over_arcs: float = 2.0
    """On an arc, such light must also exceed the arc's own by this factor."""

    bright_nucleus: float = 30.0
    """The σ of a pixel from which a neighbour's nucleus is masked, as the main galaxy's is."""

    arc_level: float = 2.5
    """An arc is followed outwards, and fitted, down to this many σ in a pixel."""

    arc_level_of_peak: float = 0.04
    """An arc is followed no further than down to this share of its peak."""

    furthest_arc: float = 4.0
    """An arc is followed to at most this many Einstein radii from the centre."""

    evidence_tempering: float = 3.0
    """The factor by which a lead in log-evidence is cut to give odds. The models' errors are
    shared by many pixels, which the evidence takes as independent."""


SEARCH = SearchSettings()
