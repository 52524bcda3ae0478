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

_LEAST_DRAWS, _LEAST_BEYOND = 1000, 10  # in all, and above the threshold
_MOST_SUBHALOES = 3
_CANDIDATE = (
    "Treat each detection as a candidate. Its false-alarm chance counts noise and the faults that "
    "the job models, and a real lens may have others."
)


@dataclass(frozen=True, eq=False)
class Host:
    """The smooth fit, and how it is to be scanned."""

    fit: Posterior
    grade: str
    warnings: list[str]
    theta_e: float
    places: PixelGrid
    false_alarm: float

    @property
    def draws(self) -> int:
        """Of the noise, that the false-alarm rate needs."""
        return max(_LEAST_DRAWS, math.ceil(_LEAST_BEYOND / self.false_alarm))

    @property
    def noise(self) -> str:
        """Those draws, by number and seed, for the names of the stages that depend on them."""
        return f"{self.draws}seed{self.fit.job.sampler.seed}"


@dataclass(frozen=True, eq=False)
class Search:
    """The subhaloes that a scan found."""

    scan: LinearScan  # of the smooth fit
    share: float  # of a true subhalo's expected significance, that such a fit leaves
    peaks: list[Peak]
    refit: Posterior  # with a subhalo for each of them


def check_scannable(job: Job) -> None:
    """Refuse a job with lensed light that a subhalo would move, and the scan would not."""
    tables = {"[quasar]": job.quasar, "[[point_source]]": job.point_source}
    tables |= {"[[source_light]]": job.source_light}
    causes = [f"it has {name}" for name, own in tables.items() if own]
    if not ((solver := solver_of(job.source)).pixelated_source and solver.has_curvature):
        causes.append(f'source.solver is "{solver.name}"')
    if causes:
        name = job.path or "the job"
        raise InputError(f"{name}: a scan needs the default source alone, but {causes[0]}")
    if lookup("mass", SUBHALO).function is not subhalo:
        raise InputError(f"a scan needs the built-in {SUBHALO}; give your plugin's another name")


def host_on(pool: Pool, checkpoint: Checkpoint, job: Job, r_pix: float, false_alarm: float) -> Host:
    """On the master. `checkpoint` stores each fit and each scan."""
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
    """The same for a correction with no profile."""
    given = pool, host.fit.job, host.fit.pilot, host.places, host.theta_e, host.draws
    found = FreeForm(**checkpoint(f"free{host.noise}", lambda: asdict(free_form(*given))))
    if found.count(host.false_alarm):
        _warn(host, _CANDIDATE)
    if found.is_unfinished(host.false_alarm):
        _distrust(host, f"The map is cut short at {len(found.heights)} coefficients.")
    return found


def search_on(pool: Pool, checkpoint: Checkpoint, host: Host) -> Search:
    """The same for subhaloes."""
    now, places, theta_host, draws = host.fit, host.places, host.theta_e, host.draws

    def scanned() -> Arrays:
        return asdict(linear_scan(pool, now.job, now.pilot, places, theta_host, draws))

    def located() -> Arrays:
        with pool.stop.interruptible():
            return placed(now, scan, places, theta_host, map_over(pool, now.job))

    first = scan = LinearScan(**checkpoint(f"scan0of{host.noise}", scanned))
    peaks = list[Peak]()
    while (height := float(scan.significance.max())) > scan.threshold(host.false_alarm):
        if len(peaks) == _MOST_SUBHALOES:
            _distrust(host, f"A peak of {height:.1f} sigma is left after {len(peaks)} subhaloes.")
            break
        x, y = (float(own.flat[scan.significance.argmax()]) for own in places.coordinates())
        log.info("a peak of %.1f sigma at (%.2f, %.2f): fitting it in full", height, x, y)
        peaks.append(Peak(f"mass{len(now.job.mass)}", height, scan.false_alarm(height), x, y))
        stage = f"{len(peaks)}of{host.noise}"
        start = checkpoint(f"place{stage}", located)
        further = with_subhalo(now, start["clump"], theta_host)
        now = checkpointed_fit(
            pool, partial(checkpoint, f"with{stage}"), further, now.r_pix, start["theta"]
        )
        scan = LinearScan(**checkpoint(f"after{stage}", scanned))

    for peak in peaks:
        for doubt in peak.doubts(peak.fitted(now), theta_host):
            _warn(host, doubt)
    if peaks:
        _warn(host, _CANDIDATE)

    def hidden() -> Arrays:
        with pool.stop.interruptible():
            parallel_map = map_over(pool, host.fit.job)
            return {
                "share": np.array(share_left(host.fit, first, places, theta_host, parallel_map))
            }

    return Search(first, float(checkpoint(f"left{host.noise}", hidden)["share"]), peaks, now)


def _distrust(host: Host, cause: str) -> None:
    advice = "The smooth model or the noise is more likely to be wrong: trust none of them."
    _warn(host, f"{cause} {advice}")


def _warn(host: Host, warning: str) -> None:
    host.warnings.append(warning)
    log.warning("%s", warning)


def _warnings(job: Job, grade: str, reasons: list[str]) -> list[str]:
    found = []
    if grade != "A":
        found += [f"The smooth fit has grade {grade}, and its faults can pass for a subhalo."]
        found += reasons
    lacks = {
        "[multipoles]": not job.multipoles,
        "psf_error": not all(band.observation.psf_error for band in job.bands.values()),
    }
    if missing := [name for name, is_missing in lacks.items() if is_missing]:
        found.append(
            f"The job has no {' and no '.join(missing)}. A real lens needs both, or what they "
            "stand for can pass for a subhalo."
        )
    return found
