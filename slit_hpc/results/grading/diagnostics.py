"""What the physical signs of a best fit say: whether it is a lens, and whether its model fits."""

import math
from collections.abc import Iterator

from slit_hpc.data.doubts import centring_doubts, noise_doubts, psf_doubts
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.diagnostics import FitDiagnostics, JointDiagnostics
from slit_hpc.model.job import DATA_GROUP, Address, Band, Job, SearchRecord
from slit_hpc.model.observation import psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.results.derived import SHEARS, ellipse, shear
from slit_hpc.results.grading.findings import Finding, sentence

NO_LENSING = "no_lensing"

LEAST_SCORE = GRADING.search_score.c
LEAST_ARCS = GRADING.arc_significance.c
# The share of the significance of all the arcs that those of one image need, to steer the lens.
_STEERING_SHARE = 0.3


def diagnostic_findings(job: Job, theta: Array, signs: JointDiagnostics) -> Iterator[Finding]:
    """All that the signs at the best fit `theta` show to be wrong."""
    lensing = list(search_findings(job.search) if job.search else ())
    lensing += _of_host(job, signs) if job.quasar else _of_lensing(job, signs)
    if none := [finding for finding in lensing if finding.kind == NO_LENSING]:
        yield none[0]
        lensing = []
    yield from lensing
    for band, own in zip(job.bands.values(), signs.bands, strict=True):
        is_weighty = own.arcs >= max(GRADING.arc_significance.c, _STEERING_SHARE * signs.arcs)
        of_data = _of_data(band, refits_psf=bool(job.quasar))
        for finding in *_of_residuals(own, is_weighty), *of_data:
            text = finding.text
            text = f"In {band.name}, {text[0].lower()}{text[1:]}" if job.is_multiband else text
            is_idle = (
                job.is_multiband
                and not job.quasar
                and own.arcs < GRADING.arc_significance.c <= signs.arcs
            )
            yield finding._replace(text=sentence(text), grade="B" if is_idle else finding.grade)
    if not none:
        yield from _of_mass(job, theta)
    if not none and signs.grid_scatter > GRADING.grid_scatter:
        yield Finding(
            "coarse_source",
            f"The best fit moves by {signs.grid_scatter:.0f} sigma with where the source's pixels "
            "fall, so its errors are too small.",
            "Raise r_pix, or give the source a point or an analytic nucleus.",
        )
    if (
        not none
        and signs.arcs >= GRADING.arc_significance.c
        and signs.edge_brightness > GRADING.edge_brightness
    ):
        yield Finding(
            "edge",
            f"Source flux reaches the grid's edge, at {signs.edge_brightness:.0%} of the peak.",
            "Widen the mask or raise [source] size, and look for unmodelled lens light or sky.",
        )
    if not solver_of(job.source).has_curvature:
        text = f"The error bars of the {job.source.solver} solver do not hold."
        yield Finding("solver", text, "Use it to compare, and the default solver to publish.")


def search_findings(record: SearchRecord) -> Iterator[Finding]:
    """What `init` saw."""
    if record.score < GRADING.search_score.c:
        yield _no_lensing("no lens explains more than the galaxy and its neighbours do")
        return
    if record.score < GRADING.search_score.b:
        text = f"Lensing gains only {record.score:.0f} in chi-squared, as a galaxy's own arms can."
        yield Finding("weak", text, "See that the arcs are real, if possible in a bluer band.")
    for rival in record.rivals:
        if rival.score > GRADING.rival_score * record.score and not rival.ruled_out:
            theta_E = rival.theta_E
            yield Finding(
                "rival",
                f"A lens with theta_E = {theta_E:.2f} fits nearly as well as {record.theta_E:.2f}.",
                f"Run `init` with --theta-e {theta_E:.2f} too, and compare the two pictures.",
            )
    yield from (Finding("search", warning, "") for warning in record.warnings)


def _no_lensing(reason: str) -> Finding:
    advice = "If you see arcs, run `init` with --theta-e and --center, or use a bluer band."
    return Finding(NO_LENSING, f"No lensing found: {reason}.", advice, "C")


def _of_host(job: Job, signs: FitDiagnostics) -> Iterator[Finding]:
    if signs.arcs < GRADING.arc_significance.b and "mass0.gamma" in job.free():
        yield Finding(
            "faint",
            f"The quasar's host is faint, with a signal-to-noise of {signs.arcs:.0f}, so the slope "
            "and the delays rest largely on the slope's prior.",
            "The images still give theta_E. A redder or deeper image would show more of the host.",
        )


def _of_lensing(job: Job, signs: FitDiagnostics) -> Iterator[Finding]:
    if signs.arcs < GRADING.arc_significance.c:
        yield _no_lensing(f"the lensed light has a signal-to-noise of {signs.arcs:.0f}")
        return
    if signs.counter_image < GRADING.counter_image_significance.c:
        yield _no_lensing(f"no counter-image is seen ({signs.counter_image:.1f} sigma)")
        return
    checks = (
        (
            "faint",
            GRADING.arc_significance.grade(signs.arcs),
            f"The arcs are faint, with a signal-to-noise of {signs.arcs:.0f}.",
            "Other lenses may fit as well: fix the slope, and compare with another band.",
        ),
        (
            "counter_image",
            GRADING.counter_image_significance.grade(signs.counter_image),
            f"The counter-image is faint ({signs.counter_image:.1f} sigma).",
            "See that it is real, and no flaw of the galaxy's model: theta_E rests on it.",
        ),
        (
            "single",
            GRADING.multiply_imaged_share.grade(signs.multiply_imaged),
            f"Only {signs.multiply_imaged:.0%} of the fitted signal is multiply imaged.",
            "Mask any neighbour that shows in the source's picture.",
        ),
        (
            "large_source",
            GRADING.source_size.grade(signs.source_size),
            f"The source spreads over {signs.source_size:.2f} of the Einstein radius.",
            "See that it looks like a galaxy, and not like a copy of the arcs or of spiral arms.",
        ),
    )
    yield from (Finding(kind, text, advice, grade) for kind, grade, text, advice in checks if grade)
    if signs.theta_E < GRADING.least_ring_size * min(
        psf_width(b.observation) for b in job.bands.values()
    ):
        text = f"The ring, of {signs.theta_E:.2f} arcsec, is hardly wider than the PSF."
        yield Finding(
            "unresolved", text, "The galaxy's own light may pass for it; try a sharper image."
        )


def _of_data(band: Band, refits_psf: bool) -> Iterator[Finding]:
    """What the image itself says against its noise and its PSF, each with its remedy."""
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
    """A warning, if chi-squared is beyond what the noise of that many pixels explains."""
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


def _of_residuals(signs: FitDiagnostics, is_weighty: bool) -> Iterator[Finding]:
    yield from _of_chi2(signs.chi2_nu, signs.pixels)
    if signs.outlier > GRADING.outlier_pixel:
        yield Finding(
            "outlier",
            f"One pixel on the arcs, at ({signs.outlier_x:.2f}, {signs.outlier_y:.2f}), is an "
            f"outlier by {signs.outlier:.0f} sigma, and pulls the lens.",
            "Mask it if it is a cosmic ray or a bad pixel.",
        )
    if signs.residual > GRADING.residual_peak:
        yield Finding(
            "lump",
            f"A residual of {signs.residual:.0f} sigma is left at "
            f"({signs.residual_x:.2f}, {signs.residual_y:.2f}).",
            "Mask it if it is a neighbour, dust or a cosmic ray. On an arc, the mass is too plain.",
        )
    if is_weighty and (grade := GRADING.residual_share.grade(signs.residual_share)):
        yield Finding(
            "structure",
            f"The residuals hold structure with {signs.residual_share:.0%} of the arcs' signal.",
            "If the galaxy has arms or dust, they may have been taken for arcs.",
            grade,
        )


def _of_mass(job: Job, theta: Array) -> Iterator[Finding]:
    space, advice = ParameterSpace(job), "Look for a second deflector, or a misjudged image."
    mass = space.values(theta).mass
    if job.search and not job.quasar and "theta_E" in mass[0].values:
        fitted, searched = mass[0].values["theta_E"], job.search.theta_E
        if grade := GRADING.einstein_radius_change.grade(
            abs(math.log(max(fitted, 1e-9) / searched))
        ):
            text = f"theta_E is {fitted:.2f} here, and {searched:.2f} with a compact source."
            yield Finding(
                "drifted", text, "See that the source holds no light of the galaxy.", grade
            )
    for s in mass:
        if s.profile in SHEARS and (strength := shear(s)[0]) > GRADING.strongest_shear:
            yield Finding(
                "shear", f"{s.label} has a shear of {strength:.2f}, which is rare.", advice
            )
        if {"e1", "e2"} <= s.values.keys() and (
            q := ellipse(s.values["e1"], s.values["e2"])[0]
        ) < GRADING.least_axis_ratio:
            yield Finding("flat", f"{s.label} has an axis ratio of {q:.2f}, which is rare.", advice)
    for (name, prior), value in zip(job.free().items(), theta, strict=True):
        if prior.sd and (z := abs(value - (prior.mean or 0)) / prior.sd) > GRADING.prior_tension:
            text = f"{name} lies {z:.1f} sigma from its prior's mean."
            is_image = Address.of(name).group == DATA_GROUP
            yield Finding("tension", text, "Check how the images align." if is_image else advice)
