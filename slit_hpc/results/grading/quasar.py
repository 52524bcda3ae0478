"""What is wrong with the fit of a quasar."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import IMAGE_NAMES, TimeDelays
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.points import point_images
from slit_hpc.profiles.psf_basis import whole_psf
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.results.grading.findings import Finding, sentence
from slit_hpc.results.quasar.cosmography import Distance
from slit_hpc.results.quasar.quantities import around_best_fit

# A predicted image would have been seen if it had this share of the faintest one's magnification.
_VISIBLE_SHARE = 0.3


def quasar_findings(job: Job, pilot: PilotState) -> Iterator[Finding]:
    """Yield what is wrong with a quasar's positions, fluxes, PSF and delays at the best fit."""
    yield from _of_point_sources(job, pilot.theta)
    if not job.quasar:
        return
    load_plugins(job.plugins)
    if len(job.quasar.images) == 2:
        yield Finding(
            "double",
            "A quasar with two images hardly constrains the slope. Unless the host's arcs are "
            "bright, the slope, the magnifications and the delays rest on its prior.",
            "Compare the slope's error with that prior's width.",
        )
    yield from _of_images(job, pilot)
    for label, band in job.bands.items():
        fit, given = pilot.quasar[label], whole_psf(band.observation)
        if (
            change := np.linalg.norm(fit.psf - given) / np.linalg.norm(given)
        ) > GRADING.quasar_psf_change:
            text = f"the quasar's images differ from the given PSF by {change:.0%}"
            advice = "Check its pixels' size, and that the images are points."
            yield Finding("psf", sentence(of_image(band.name, text)), advice)
        elif fit.misfit[0] > GRADING.quasar_psf_misfit:
            text = f"no single PSF fits the quasar's images to better than {fit.misfit[0]:.0%}"
            advice = "Mask saturated pixels, and check that no image is a blend of two."
            yield Finding("psf", sentence(of_image(band.name, text)), advice)
    if job.time_delays and job.time_delays.days:
        distance = around_best_fit(job, pilot).distance
        yield from _of_delays(job.time_delays, distance) if distance else ()


def _of_point_sources(job: Job, theta: Array) -> Iterator[Finding]:
    """Yield grade C for each SOURCE_POSITION point whose images merge under the lens `theta`."""
    values, grid = ParameterSpace(job).values(theta), job.observation.grid
    lens = Lens(values.mass)
    for point in (p for p in values.point_source if "ra_source" in p.values):
        load_plugins(job.plugins)
        x, y = point_images(point, lens, grid)
        around = complex(point.values["ra_source"], point.values["dec_source"]) + (
            GRADING.caustic_distance * grid.pixel_scale * np.exp(0.25j * np.pi * np.arange(8))
        )
        moved = (point._replace(values={"ra_source": z.real, "dec_source": z.imag}) for z in around)
        counts = {point_images(other, lens, grid)[0].size for other in moved}
        brightest = np.abs(lens.magnification(x, y)).max(initial=0)
        if brightest > GRADING.point_magnification or counts != {x.size}:
            yield Finding(
                "caustic",
                f"The quasar {point.label} lies close to a caustic, with {x.size} images magnified "
                f"up to {brightest:.0f} times. Such fits have false minima, with tiny errors.",
                "List its images in a [quasar] table, or fit each as a LENSED_POSITION.",
                "C",
            )


def _of_delays(delays: TimeDelays, distance: Distance) -> Iterator[Finding]:
    """Yield the reasons why measured time delays give no H0, or a doubtful one."""
    advice = "Check which image is which, and that a later image has a positive delay."
    if distance.reversed:
        text = (
            f"The measured delay of {' and of '.join(distance.reversed)} after {delays.reference} "
            "has the opposite sign to the lens's, so there is no H0."
        )
        yield Finding("delays", text, advice, "C")
    elif distance.is_vague:
        text = "The measured delays hardly differ from zero within their errors, so there is no H0."
        yield Finding("delays", text, "The fit of the lens does not use them.")
    elif distance.draws is None:
        text = "No distance explains the measured delays, so there is no H0."
        yield Finding("delays", text, advice, "C")
    else:
        if distance.chance < GRADING.quasar_p_value.b:
            text = f"The ratios of the delays disagree with the lens (p = {distance.chance:.0e})."
            yield Finding("delays", text, advice)
        if absent := [key for key, prior in delays.sheets.items() if not prior]:
            yield Finding(
                "sheet",
                f"H0 allows for no sheet of mass in {' or '.join(absent)}, so its error is too "
                "small for a real lens.",
                "State a prior in [time_delays]. With format_version = 3, a key that is left out "
                "gets the default one.",
            )


def _of_images(job: Job, pilot: PilotState) -> Iterator[Finding]:
    """Yield a warning if the lens misses the images' positions, their number or their fluxes."""
    astrometry = Astrometry(job, dict(pilot.quasar))
    placed, lens = astrometry.placed(pilot.theta), Lens.at(ParameterSpace(job), pilot.theta)
    misses = astrometry.misses(pilot.theta)
    chi2 = float(misses @ misses)
    if (chance := special.chdtrc(misses.size - 2, chi2)) < GRADING.quasar_p_value.b:
        yield Finding(
            "astrometry",
            f"The lens misses the quasar's images (chi-squared {chi2:.0f} for "
            f"{misses.size - 2} degrees of freedom).",
            "Look for a second deflector or a misjudged image, or raise astrometric_error.",
            "C" if chance < GRADING.quasar_p_value.c else "B",
        )
    mu, middle = np.abs(lens.magnification(*placed.positions.T)), placed.positions.mean(axis=0)
    extent = 2 * np.abs(placed.positions - middle).max()
    (x, y), centre = placed.source, (middle[0], middle[1])
    predicted = lens.images(x, y, extent, centre=centre, faintest=_VISIBLE_SHARE * mu.min())
    if predicted.x.size > len(mu):
        yield Finding(
            "images",
            f"The lens makes {predicted.x.size} bright images of the quasar, and the job lists "
            f"{len(mu)}.",
            "See whether one is a blend of two, or was missed, and add it to quasar.images.",
        )
    excess = astrometry.fits[astrometry.name].fluxes / mu
    excess /= np.exp(np.median(np.log(excess)))
    worst = int(np.abs(np.log(excess)).argmax())
    if max(excess[worst], 1 / excess[worst]) > GRADING.quasar_flux_anomaly:
        yield Finding(
            "anomaly",
            f"The quasar's image {IMAGE_NAMES[worst]} has {excess[worst]:.2g} times the flux that "
            "the lens predicts.",
            "Microlensing or dust can do that, but so can a wrong lens, or a star.",
        )
