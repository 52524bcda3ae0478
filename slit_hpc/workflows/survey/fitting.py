"""The fit of one lens's job: the one that `optimize` makes, or that of `sample` and `combine`."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from slit_hpc.data.fits.wcs import on_sky
from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import chain_paths
from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.io.lock import WriterLock
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.parallel.pool import Pool
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.combination import combine_run
from slit_hpc.results.derived import derive
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.grade import (
    fit_findings,
    grade_of,
    headline,
    shows_no_lensing,
)
from slit_hpc.results.population import Marginal
from slit_hpc.results.report.overview import save_overview
from slit_hpc.results.source_draws import SourceSum
from slit_hpc.sampling.posterior import Posterior, stored_posterior
from slit_hpc.sampling.request import Request
from slit_hpc.sampling.run import sample_on
from slit_hpc.workflows.survey.earlier import set_aside
from slit_hpc.workflows.survey.record import JOB, PICTURE, Outcome

SLOPE = "mass0.gamma"
_DRAWS, _SOURCES = 1000, 5  # for derived quantities, and for the magnification
_DPI = 130


def fit_job(pool: Pool, folder: Path, quick: bool) -> Outcome:
    """Chains are saved as they grow, and resume. An image with no lensing gets none."""
    with pool.stop.interruptible():
        try:
            job = load_job(folder / JOB)
        except InputError as error:  # a file or a module that it lacks may be there next time
            return Outcome.failure(error, transient=True)
        request = _resumable(Request(job, folder, "all"))
        if quick:
            return _of_best_fit(Posterior(job, job.source.middle_r_pix), folder)
    try:
        sample_on(pool, request, partial(_vet, pool))
    except _NoLensing as found:
        with pool.stop.interruptible():
            return _of_best_fit(found.args[0], folder)
    with pool.stop.interruptible():
        return _of_chains(folder)


class _NoLensing(Exception):
    """Its argument is the posterior that shows none."""


def _vet(pool: Pool, chain: Chain) -> None:
    if chain.r_pix == chain.job.source.r_pix[0]:
        with pool.stop.interruptible():
            posterior = stored_posterior(chain.job, chain.r_pix, chain.pilot, str(chain.path))
            if shows_no_lensing(fit_findings(posterior)):
                raise _NoLensing(posterior)


def _resumable(request: Request) -> Request:
    """Set aside the chains of a job that has been edited since."""
    with ExitStack() as locks:
        chains = chain_paths(request.out)
        for path in chains.values():
            locks.enter_context(WriterLock(path))
        stale = (path for r_pix, path in chains.items() if not _suits(request, r_pix))
        set_aside(request.out, list(stale), with_last=True)
    return request


def _suits(request: Request, r_pix: float) -> bool:
    try:
        request.stored_chain(r_pix)
    except InputError:
        return False
    return r_pix in request.job.source.r_pix


def _of_best_fit(posterior: Posterior, folder: Path) -> Outcome:
    findings, errors = fit_findings(posterior), np.sqrt(np.diag(posterior.covariance))
    fit = _pictured(posterior, findings, folder)
    graded = grade_of(findings), list(map(str, findings)), "laplace"
    if shows_no_lensing(findings):
        return Outcome(*graded, facts={"chi2_nu": fit.overall_chi2_nu})
    rng, space = np.random.default_rng(0), posterior.space
    draws = rng.multivariate_normal(posterior.start, posterior.covariance, _DRAWS)
    draws = draws.clip(space.lower, space.upper)
    fitted = zip(posterior.names, posterior.start.tolist(), errors.tolist(), strict=True)
    values: dict[str, Sequence[float]] = {name: (value, sd) for name, value, sd in fitted}
    prior = posterior.job.free().get(SLOPE)
    slope = Marginal.of_gaussian(values[SLOPE][0], values[SLOPE][1], prior) if prior else ()
    values |= _derived(posterior, draws)
    return Outcome(*graded, values, _facts(posterior, fit), slope)


def _of_chains(folder: Path) -> Outcome:
    run = combine_run(folder)
    chain = run.parts[-1].chain
    posterior = stored_posterior(chain.job, chain.r_pix, chain.pilot, str(chain.path))
    fit = _pictured(posterior, run.warnings, folder)
    draws = np.random.default_rng(0).choice(run.samples, _DRAWS)
    values: dict[str, Sequence[float]] = {k: (s.mean, s.sd) for k, s in run.parameters.items()}
    prior = run.job.free().get(SLOPE)
    slope = Marginal.of_samples(run.samples[:, run.names.index(SLOPE)], prior) if prior else ()
    values |= _derived(posterior, draws)
    facts = _facts(posterior, fit) | {"converged": run.converged}
    return Outcome(run.grade, list(map(str, run.warnings)), "chain", values, facts, slope)


def _pictured(posterior: Posterior, findings: Sequence[Finding], folder: Path) -> Reconstruction:
    fit = posterior.reconstruct()
    save_overview(folder / PICTURE, posterior.job, fit, posterior.lens, headline(findings), _DPI)
    return fit


def _derived(posterior: Posterior, draws: Array) -> dict[str, Sequence[float]]:
    """The magnification is that of the image with the strongest arcs."""
    columns, job = derive(posterior.job, draws), posterior.job
    arcs = [own.arcs for own in posterior.signs.bands]
    if max(arcs) >= GRADING.arc_significance.c:
        index, total = int(np.argmax(arcs)), None
        for theta in draws[:_SOURCES]:
            fit = posterior.reconstruct(theta).each[index]
            total = total or SourceSum(fit.source_grid, list(job.bands.values())[index].observation)
            total.add(Lens.at(posterior.space, theta), fit)
        assert total
        columns["source.magnification"] = total.result().magnification
    varying = {name: column for name, column in columns.items() if np.ptp(column) > 0}
    return {name: (float(own.mean()), float(own.std(ddof=1))) for name, own in varying.items()}


def _facts(posterior: Posterior, fit: Reconstruction) -> dict[str, float]:
    centre = posterior.lens.deflectors[0].values
    facts = {"chi2_nu": fit.overall_chi2_nu}
    if redshifts := posterior.job.redshifts:
        facts["z_lens"], facts["z_source"] = redshifts
    if anchor := posterior.job.origin.anchor:
        facts["ra"], facts["dec"] = on_sky(anchor, *(centre.get(f"center_{k}", 0.0) for k in "xy"))
    return facts
