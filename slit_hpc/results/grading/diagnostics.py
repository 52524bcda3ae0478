"""What the diagnostics of a best fit say: whether it is a lens, and whether its model fits."""

import math
from collections.abc import Iterator

import numpy as np

from slit_hpc.data.doubts import centring_doubts, noise_doubts, psf_doubts
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.components import DATA_GROUP, Address
from slit_hpc.model.diagnostics import FitDiagnostics, JointDiagnostics
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import Rival, SearchRecord
from slit_hpc.model.observation import psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.profiles.external_fields import SHEARS
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.mass import POWER_LAWS
from slit_hpc.results.derived import axis_ratio_and_angle, deflector_count, shear
from slit_hpc.results.grading.findings import NOTE, Finding, sentence

NO_LENSING = "no_lensing"

# The share of the significance of all the arcs that those of one image need, to steer the lens.
_STEERING_SHARE = 0.3


def diagnostic_findings(job: Job, theta: Array, diagnostics: JointDiagnostics) -> Iterator[Finding]:
    """Yield all that the diagnostics show to be wrong with the best fit `theta`.

    If no lensing is found, one finding says so in place of all those about the lens. Among several
    images, a fault of one that shows no arcs gives grade B, as it hardly bears on the lens.
    """
    lensing = list(search_findings(job.search) if job.search else ())
    lensing += _of_host(job, diagnostics) if job.quasar else _of_lensing(job, diagnostics)
    if no_lensing := [finding for finding in lensing if finding.kind == NO_LENSING]:
        yield no_lensing[0]
        lensing = []
    yield from lensing
    for band, of_band in zip(job.bands.values(), diagnostics.bands, strict=True):
        steers_lens = of_band.arcs >= max(
            GRADING.arc_significance.c, _STEERING_SHARE * diagnostics.arcs
        )
        of_data = _of_data(band, refits_psf=bool(job.quasar))
        for finding in *_of_residuals(of_band, steers_lens), *of_data:
            text = finding.text
            text = f"In {band.name}, {text[0].lower()}{text[1:]}" if job.is_multiband else text
            shows_no_arcs = (
                job.is_multiband
                and not job.quasar
                and of_band.arcs < GRADING.arc_significance.c <= diagnostics.arcs
            )
            yield finding._replace(
                text=sentence(text), grade="B" if shows_no_arcs else finding.grade
            )
    if not no_lensing:
        yield from _of_mass(job, theta)
    if not no_lensing and diagnostics.grid_scatter > GRADING.grid_scatter:
        yield Finding(
            "coarse_source",
            f"The best fit moves by {diagnostics.grid_scatter:.0f} sigma when the source's pixel "
            "grid is shifted, so its errors are too small.",
            "Raise r_pix, or add a point source or an analytic profile for the nucleus.",
        )
    if (
        not no_lensing
        and diagnostics.arcs >= GRADING.arc_significance.c
        and diagnostics.edge_brightness > GRADING.edge_brightness
    ):
        yield Finding(
            "edge",
            f"Source flux reaches the grid's edge, at {diagnostics.edge_brightness:.0%} of the "
            "peak.",
            "Widen the mask or raise [source] size, and look for unmodelled lens light or sky.",
        )
    if not solver_of(job.source).has_curvature:
        text = f"The error bars of the {job.source.solver} solver do not hold."
        yield Finding("solver", text, "Use it for comparisons, and the default solver to publish.")


def search_findings(record: SearchRecord) -> Iterator[Finding]:
    """Yield the doubts that the search of `init` has recorded about its lens."""
    if record.score < GRADING.search_score.c:
        yield _no_lensing("no lens explains more than the galaxy and its neighbours do")
        return
    if record.score < GRADING.search_score.b:
        text = (
            f"A lensed source lowers chi-squared by only {record.score:.0f}, which a galaxy's own "
            "structure can do too."
        )
        yield Finding("weak", text, "Check that the arcs are real, if possible in a bluer band.")
    yield from filter(None, (_of_rival(rival, record) for rival in record.rivals))
    if any(each.role == "second_source" for each in record.objects):
        text = "A second ring, or spiral arms that look like one, is masked outside the first."
        yield Finding("second_source", text, "See that the mask covers all of it.", NOTE)
    yield from (Finding("search", warning, "") for warning in record.warnings)


def _of_rival(rival: Rival, record: SearchRecord) -> Finding | None:
    """Return a warning if another lens that the search tried is a second mode that remains."""
    is_tied = rival.score > GRADING.rival_score * record.score
    if rival.ruled_out and not (is_tied and rival.odds is not None):
        return None
    if rival.odds is None and not is_tied:
        return None
    text = f"A lens with theta_E = {rival.theta_E:.2f} fits nearly as well as {record.theta_E:.2f}"
    if rival.ruled_out:
        text += " with a compact source, though a pixelated one is against it"
    elif rival.odds:
        odds = f"{rival.odds:.2g} to 1" if rival.odds > 1 else f"1 to {1 / rival.odds:.2g}"
        text += f", with odds of {odds} that the errors leave out"
    advice = f"To see it, run `init` with --theta-e {rival.theta_E:.2f}."
    return Finding("rival", f"{text}.", advice)


def _no_lensing(reason: str) -> Finding:
    advice = "If you see arcs, run `init` with --theta-e and --center, or use a bluer band."
    return Finding(NO_LENSING, f"No lensing found: {reason}.", advice, "C")


def _of_host(job: Job, diagnostics: FitDiagnostics) -> Iterator[Finding]:
    """Yield a warning if a quasar's host is too faint to measure a slope that the job frees."""
    if diagnostics.arcs < GRADING.arc_significance.b and "mass0.gamma" in job.free():
        yield Finding(
            "faint",
            f"The quasar's host is faint, with a signal-to-noise of {diagnostics.arcs:.0f}, so "
            "the slope and the delays rest largely on the slope's prior.",
            "The images still give theta_E. A redder or deeper image would show more of the host.",
        )


def _of_lensing(job: Job, diagnostics: FitDiagnostics) -> Iterator[Finding]:
    """Yield the doubts about whether the fitted light is really that of a lensed source."""
    if diagnostics.arcs < GRADING.arc_significance.c:
        yield _no_lensing(f"the lensed light has a signal-to-noise of {diagnostics.arcs:.0f}")
        return
    if diagnostics.counter_image < GRADING.counter_image_significance.c:
        yield _no_lensing(f"no counter-image is seen ({diagnostics.counter_image:.1f} sigma)")
        return
    checks = (
        (
            "faint",
            GRADING.arc_significance.grade(diagnostics.arcs),
            f"The arcs are faint, with a signal-to-noise of {diagnostics.arcs:.0f}.",
            "Other lenses may fit as well: fix the slope, and compare with another band.",
        ),
        (
            "counter_image",
            GRADING.counter_image_significance.grade(diagnostics.counter_image),
            f"The counter-image is faint ({diagnostics.counter_image:.1f} sigma).",
            "Check that it is real, and not a residual of the galaxy: theta_E depends on it.",
        ),
        (
            "single",
            GRADING.multiply_imaged_share.grade(diagnostics.multiply_imaged),
            f"Only {diagnostics.multiply_imaged:.0%} of the fitted signal is multiply imaged.",
            "Mask any neighbour that shows in the source's picture.",
        ),
        (
            "large_source",
            GRADING.source_size.grade(diagnostics.source_size),
            f"The source spreads over {diagnostics.source_size:.2f} of the Einstein radius.",
            "Check that it looks like a galaxy, and not like a copy of the arcs or of spiral arms.",
        ),
    )
    yield from (Finding(kind, text, advice, grade) for kind, grade, text, advice in checks if grade)
    if diagnostics.theta_E < GRADING.least_ring_size * min(
        psf_width(b.observation) for b in job.bands.values()
    ):
        text = f"The ring, of {diagnostics.theta_E:.2f} arcsec, is hardly wider than the PSF."
        yield Finding(
            "unresolved", text, "The galaxy's own light may pass for it; try a sharper image."
        )


def _of_data(band: Band, refits_psf: bool) -> Iterator[Finding]:
    """Yield what the image itself says against its noise and its PSF, each with its remedy."""
    observation = band.observation
    yield from (Finding("guess", guess, "") for guess in band.origin.guesses)
    yield from (
        Finding("noise", doubt, "") for doubt in noise_doubts(observation, GRADING.noise_mismatch)
    )
    for doubt in centring_doubts(observation.psf, observation.grid.pixel_scale):
        yield Finding("psf_centre", doubt, "")
    if not refits_psf:
        yield from (Finding("psf_width", doubt, "") for doubt in psf_doubts(observation))


def _of_chi2(chi2_nu: float, pixels: int) -> Iterator[Finding]:
    """Yield a warning if χ² per pixel is further from 1 than the noise of so many explains."""
    chance = 3 * math.sqrt(2 / pixels)
    if chi2_nu > GRADING.chi2_nu.b + chance:
        yield Finding(
            "fit",
            f"The model fits poorly (chi2_nu = {chi2_nu:.2f}), so the errors are too small.",
            "Look in the residuals for unmodelled light, and check the noise and the PSF.",
            "C" if chi2_nu > GRADING.chi2_nu.c else "B",
        )
    elif chi2_nu < GRADING.least_chi2_nu * (1 - chance):
        yield Finding(
            "overstated",
            f"The residuals are far below the job's noise (chi2_nu = {chi2_nu:.2f}), so the errors "
            "are too large, and the source too smooth.",
            "Check the noise map, or the exposure time and the gain.",
        )


def _of_residuals(diagnostics: FitDiagnostics, steers_lens: bool) -> Iterator[Finding]:
    """Yield the faults in one image's residuals.

    Structure in them counts only if this image's arcs are bright enough to steer the lens.
    """
    yield from _of_chi2(diagnostics.chi2_nu, diagnostics.pixels)
    if diagnostics.outlier > GRADING.outlier_pixel:
        yield Finding(
            "outlier",
            f"One pixel on the arcs, at ({diagnostics.outlier_x:.2f}, "
            f"{diagnostics.outlier_y:.2f}), is an outlier by {diagnostics.outlier:.0f} sigma, "
            "and pulls the lens.",
            "Mask it if it is a cosmic ray or a bad pixel.",
        )
    if diagnostics.residual > GRADING.residual_peak:
        yield Finding(
            "lump",
            f"A residual of {diagnostics.residual:.0f} sigma is left at "
            f"({diagnostics.residual_x:.2f}, {diagnostics.residual_y:.2f}).",
            "If it lies on an arc, the mass model is too simple. If not, give it a role with "
            "`init --role`, or mask it.",
        )
    if steers_lens and (grade := GRADING.residual_share.grade(diagnostics.residual_share)):
        yield Finding(
            "structure",
            f"The residuals hold structure with {diagnostics.residual_share:.0%} of the arcs' "
            "signal.",
            "If the galaxy has arms or dust, they may have been taken for arcs.",
            grade,
        )


def _of_mass(job: Job, theta: Array) -> Iterator[Finding]:
    """Yield a warning for a mass that is unlikely, or far from the search's or from its prior."""
    space, advice = (
        ParameterSpace(job),
        "Look for a second deflector, or for light that is no lensed image.",
    )
    mass = space.values(theta).mass
    if job.search and not job.quasar and mass[0].profile in POWER_LAWS:
        fitted, searched = mass[0].values["theta_E"], job.search.theta_E
        if deflector_count(job) > 1:
            fitted = float(np.nan_to_num(Lens(mass).effective_einstein_radius()))
        if grade := GRADING.einstein_radius_change.grade(
            abs(math.log(max(fitted, 1e-9) / searched))
        ):
            text = (
                f"theta_E is {fitted:.2f} in this fit, but the search of `init` found "
                f"{searched:.2f} with a compact source."
            )
            yield Finding(
                "drifted",
                text,
                "Check that the source holds none of the lens galaxy's light.",
                grade,
            )
    for s in mass:
        if s.profile in SHEARS and (strength := shear(s)[0]) > GRADING.strongest_shear:
            yield Finding(
                "shear", f"{s.label} has a shear of {strength:.2f}, which is rare.", advice
            )
        if {"e1", "e2"} <= s.values.keys() and (
            q := axis_ratio_and_angle(s.values["e1"], s.values["e2"])[0]
        ) < GRADING.least_axis_ratio:
            yield Finding("flat", f"{s.label} has an axis ratio of {q:.2f}, which is rare.", advice)
    for (name, prior), value in zip(job.free().items(), theta, strict=True):
        if prior.sd and (z := abs(value - (prior.mean or 0)) / prior.sd) > GRADING.prior_tension:
            text = f"{name} lies {z:.1f} sigma from its prior's mean."
            is_image = Address.of(name).group == DATA_GROUP
            yield Finding("tension", text, "Check how the images align." if is_image else advice)
