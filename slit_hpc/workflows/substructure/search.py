"""Finding subhaloes one by one: scan, fit the highest peak in full, and scan what is left."""

import logging
import math
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.parallel.pool import Pool
from slit_hpc.profiles.haloes import SUBHALO, subhalo
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import lookup
from slit_hpc.results.grading.grade import fit_findings, grade_of, shows_no_lensing
from slit_hpc.sampling.pilot import Arrays, Checkpoint
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.sampling.resident import map_over
from slit_hpc.workflows.checkpointed_fit import checkpointed_fit
from slit_hpc.workflows.substructure.free_form import FreeForm, free_form
from slit_hpc.workflows.substructure.injection import share_left
from slit_hpc.workflows.substructure.linear_scan import LinearScan, linear_scan
from slit_hpc.workflows.substructure.peak import Peak
from slit_hpc.workflows.substructure.placement import placed, with_subhalo
from slit_hpc.workflows.substructure.templates import map_grid

log = logging.getLogger(__name__)

_CANDIDATE_WARNING = (
    "Treat each detection as a candidate. Its false-alarm chance counts noise and the faults that "
    "the job models, and a real lens may have others."
)


@dataclass(frozen=True, eq=False)
class Host:
    """The fit of the smooth lens that hosts any subhaloes, and how it is to be scanned."""

    fit: Posterior
    grade: str
    warnings: list[str]
    theta_e: float  # the fit's Einstein radius, in arcseconds
    places: PixelGrid  # where subhaloes are tried
    false_alarm: float  # the chance that noise alone gives a detection anywhere

    @property
    def draws(self) -> int:
        """The number of draws of the noise that the false-alarm rate needs."""
        return max(SCAN.min_draws, math.ceil(SCAN.min_draws_above_threshold / self.false_alarm))

    @property
    def noise_label(self) -> str:
        """The number and the seed of the draws, to name the checkpoints that depend on them."""
        return f"{self.draws}seed{self.fit.job.sampler.seed}"


@dataclass(frozen=True, eq=False)
class Search:
    """The subhaloes that a scan found."""

    scan: LinearScan  # the first scan, which is about the smooth fit
    share: float  # the share of a true subhalo's significance that a smooth fit leaves
    peaks: list[Peak]
    refit: Posterior  # the best fit with a subhalo for each peak


def check_scannable(job: Job) -> None:
    """Refuse a job with lensed light that a subhalo would move, and the scan would not."""
    tables = {"[quasar]": job.quasar, "[[point_source]]": job.point_source}
    tables |= {"[[source_light]]": job.source_light}
    causes = [f"it has {name}" for name, table in tables.items() if table]
    if not ((solver := solver_of(job.source)).pixelated_source and solver.has_curvature):
        causes.append(f'source.solver is "{solver.name}"')
    if causes:
        name = job.path or "the job"
        raise InputError(f"{name}: a scan needs the default source alone, but {causes[0]}")
    if lookup("mass", SUBHALO).function is not subhalo:
        raise InputError(f"a scan needs the built-in {SUBHALO}; give your plugin's another name")


def host_on(pool: Pool, checkpoint: Checkpoint, job: Job, r_pix: float, false_alarm: float) -> Host:
    """Fit and grade the smooth lens, and choose the places to scan.

    Call this on the pool's master. `checkpoint` stores the fit, or returns a stored one.
    """
    smooth = checkpointed_fit(pool, partial(checkpoint, "fit0"), job, r_pix)
    with pool.stop.interruptible():
        findings, values = fit_findings(smooth), smooth.space.values(smooth.start, "data0")
    theta_host, grade = Lens(values.mass).einstein_radius(), grade_of(findings)
    if shows_no_lensing(findings) or math.isnan(theta_host):
        raise InputError(
            f"{job.path or 'the job'}: its fit shows no lensing, so there is no arc to "
            "scan. Run `optimize`, and look at the picture."
        )
    places = map_grid(Exposure(job.observation).grid.shifted(values.shift))
    host = Host(smooth, grade, [], theta_host, places, false_alarm)
    for warning in _warnings(job, grade, list(map(str, findings))):
        _warn(host, warning)
    return host


def free_form_on(pool: Pool, checkpoint: Checkpoint, host: Host) -> FreeForm:
    """Find a correction to the mass that assumes no profile. Call this on the pool's master."""
    arguments = pool, host.fit.job, host.fit.pilot, host.places, host.theta_e, host.draws
    correction = FreeForm(
        **checkpoint(f"free{host.noise_label}", lambda: asdict(free_form(*arguments)))
    )
    if correction.count(host.false_alarm):
        _warn(host, _CANDIDATE_WARNING)
    if correction.is_unfinished(host.false_alarm):
        _distrust(host, f"The map is cut short at {len(correction.heights)} coefficients.")
    return correction


def search_on(pool: Pool, checkpoint: Checkpoint, host: Host) -> Search:
    """Add a subhalo at the highest peak, fit again, and repeat until no peak is significant.

    Call this on the pool's master. `checkpoint` stores each fit and each scan.
    """
    fit, places, theta_host, draws = host.fit, host.places, host.theta_e, host.draws

    def scanned() -> Arrays:
        return asdict(linear_scan(pool, fit.job, fit.pilot, places, theta_host, draws))

    def located() -> Arrays:
        with pool.stop.interruptible():
            return placed(fit, scan, places, theta_host, map_over(pool, fit.job))

    first = scan = LinearScan(**checkpoint(f"scan0of{host.noise_label}", scanned))
    peaks = list[Peak]()
    while (height := float(scan.significance.max())) > scan.threshold(host.false_alarm):
        if len(peaks) == SCAN.max_subhaloes:
            _distrust(host, f"A peak of {height:.1f} sigma is left after {len(peaks)} subhaloes.")
            break
        x, y = (float(axis.flat[scan.significance.argmax()]) for axis in places.coordinates())
        log.info("a peak of %.1f sigma at (%.2f, %.2f): fitting it in full", height, x, y)
        peaks.append(Peak(f"mass{len(fit.job.mass)}", height, scan.false_alarm(height), x, y))
        stage = f"{len(peaks)}of{host.noise_label}"
        start = checkpoint(f"place{stage}", located)
        with_another = with_subhalo(fit, start["clump"], theta_host)
        fit = checkpointed_fit(
            pool, partial(checkpoint, f"with{stage}"), with_another, fit.r_pix, start["theta"]
        )
        scan = LinearScan(**checkpoint(f"after{stage}", scanned))

    for peak in peaks:
        for doubt in peak.doubts(peak.fitted(fit), theta_host):
            _warn(host, doubt)
    if peaks:
        _warn(host, _CANDIDATE_WARNING)

    def hidden() -> Arrays:
        with pool.stop.interruptible():
            parallel_map = map_over(pool, host.fit.job)
            return {
                "share": np.array(share_left(host.fit, first, places, theta_host, parallel_map))
            }

    return Search(first, float(checkpoint(f"left{host.noise_label}", hidden)["share"]), peaks, fit)


def _distrust(host: Host, cause: str) -> None:
    advice = "The smooth model or the noise is more likely to be wrong: trust none of them."
    _warn(host, f"{cause} {advice}")


def _warn(host: Host, warning: str) -> None:
    host.warnings.append(warning)
    log.warning("%s", warning)


def _warnings(job: Job, grade: str, reasons: list[str]) -> list[str]:
    warnings = []
    if grade != "A":
        warnings += [f"The smooth fit has grade {grade}, and its faults can pass for a subhalo."]
        warnings += reasons
    lacks = {
        "[multipoles]": not job.multipoles,
        "psf_error": not all(band.observation.psf_error for band in job.bands.values()),
    }
    if missing := [name for name, is_missing in lacks.items() if is_missing]:
        warnings.append(
            f"The job has no {' and no '.join(missing)}. A real lens needs both, or what they "
            "stand for can pass for a subhalo."
        )
    return warnings
