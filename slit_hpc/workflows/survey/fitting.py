"""Fits one lens of a survey, either as `optimize` does or as `sample` and `combine` do."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from slit_hpc.data.fits.wcs import on_sky
from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import chain_paths
from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.io.jobfile.search_table import check_overrules_applied
from slit_hpc.io.lock import WriterLock
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.parallel.pool import Pool
from slit_hpc.profiles.lens import Lens
from slit_hpc.results import graded_posterior
from slit_hpc.results.combination import combine_run
from slit_hpc.results.derived import deflector_count
from slit_hpc.results.fit import Fit
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.grade import fit_findings, headline, shows_no_lensing
from slit_hpc.results.population import Marginal
from slit_hpc.results.report.overview import save_overview
from slit_hpc.results.source_draws import SourceSum
from slit_hpc.sampling.posterior import Posterior, stored_posterior
from slit_hpc.sampling.request import Request
from slit_hpc.sampling.run import sample_on
from slit_hpc.workflows.survey.earlier import set_aside
from slit_hpc.workflows.survey.record import JOB, PICTURE, Outcome

Values = dict[str, Sequence[float]]  # the value and the error of each quantity

SLOPE = "mass0.gamma"
_SOURCE_DRAWS = 5  # for the magnification; there are few, as each costs a solve
_DPI = 130


def fit_job(pool: Pool, folder: Path, quick: bool) -> Outcome:
    """Fit the job in a lens's folder, and draw its picture.

    A `quick` fit stops at the Laplace errors. Otherwise chains are sampled, which are saved as they
    grow and so resume. An image that shows no lensing gets no chains.
    """
    with pool.stop.interruptible():
        try:
            check_overrules_applied(job := load_job(folder / JOB))
        except InputError as error:  # a file or a module that it lacks may be there next time
            return Outcome.failure(error, transient=True)
        request = _resumable(Request(job, folder, "all"))
        if quick:
            posterior = graded_posterior.Posterior(job, job.source.middle_r_pix)
            return _of_best_fit(Fit(posterior), folder)
    try:
        sample_on(pool, request, partial(_vet, pool))
    except _NoLensing as stop:
        with pool.stop.interruptible():
            return _of_best_fit(stop.args[0], folder)
    with pool.stop.interruptible():
        return _of_chains(folder)


class _NoLensing(Exception):
    """Ends the sampling of an image that shows no lensing. The argument is the `Fit`."""


def _vet(pool: Pool, chain: Chain) -> None:
    """Raise `_NoLensing` if the best fit of the first chain shows no lensing."""
    if chain.r_pix == chain.job.source.r_pix[0]:
        with pool.stop.interruptible():
            posterior = stored_posterior(chain.job, chain.r_pix, chain.pilot, str(chain.path))
            if shows_no_lensing(fit_findings(posterior)):
                graded = graded_posterior.Posterior(chain.job, chain.r_pix, posterior.pilot)
                raise _NoLensing(Fit(graded))


def _resumable(request: Request) -> Request:
    """Set aside any chains that were sampled before the job was last edited."""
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


def _of_best_fit(fit: Fit, folder: Path) -> Outcome:
    """Return the outcome of a best fit, whose values are those that `optimize` prints."""
    posterior, reconstruction = fit.posterior, fit.reconstruction
    _save_picture(folder, posterior, reconstruction, fit.findings)
    graded = fit.grade, fit.warnings, "laplace"
    if shows_no_lensing(fit.findings):
        return Outcome(*graded, facts={"chi2_nu": reconstruction.overall_chi2_nu})
    values: Values = {name: (row.mean, row.sd) for name, row in fit.parameters.items()}
    prior = fit.job.free().get(SLOPE)
    slope = Marginal.of_gaussian(values[SLOPE][0], values[SLOPE][1], prior) if prior else ()
    values |= _with_errors(_magnification(posterior, fit.draws))
    return Outcome(*graded, values, _facts(posterior, reconstruction), slope)


def _of_chains(folder: Path) -> Outcome:
    """Return the outcome of a lens's chains, which are combined as `combine` does."""
    run = combine_run(folder)
    chain = run.parts[-1].chain
    posterior = stored_posterior(chain.job, chain.r_pix, chain.pilot, str(chain.path))
    reconstruction = posterior.reconstruct()
    _save_picture(folder, posterior, reconstruction, run.warnings)
    draws = np.random.default_rng(0).choice(run.samples, _SOURCE_DRAWS)
    values: Values = {name: (row.mean, row.sd) for name, row in run.parameters.items()}
    values |= {name: (row.mean, row.sd) for name, row in run.derived.items()}
    prior = run.job.free().get(SLOPE)
    slope = Marginal.of_samples(run.samples[:, run.names.index(SLOPE)], prior) if prior else ()
    values |= _with_errors(_magnification(posterior, draws))
    facts = _facts(posterior, reconstruction) | {"converged": run.converged}
    return Outcome(run.grade, list(map(str, run.warnings)), "chain", values, facts, slope)


def _save_picture(
    folder: Path, posterior: Posterior, reconstruction: Reconstruction, findings: Sequence[Finding]
) -> None:
    title = headline(findings)
    save_overview(
        folder / PICTURE, posterior.job, reconstruction, posterior.smooth_lens, title, _DPI
    )


def _magnification(posterior: Posterior, draws: Array) -> dict[str, Array]:
    """Return the source's magnification at the first few draws, by its column's name.

    It is measured in the image with the strongest arcs, and left out if even those are too faint.
    """
    arcs = [band.arcs for band in posterior.signs.bands]
    if max(arcs) < GRADING.arc_significance.c:
        return {}
    index, total = int(np.argmax(arcs)), None
    for theta in draws[:_SOURCE_DRAWS]:
        band_fit = posterior.reconstruct(theta).each[index]
        total = total or SourceSum(band_fit.source_grid, posterior.job.images[index].observation)
        total.add(Lens.at(posterior.space, theta), band_fit)
    assert total
    return {"source.magnification": total.result().magnification}


def _with_errors(draws: Mapping[str, Array]) -> Values:
    """Return the mean and the standard deviation of each quantity whose draws vary."""
    varying = {name: column for name, column in draws.items() if np.ptp(column) > 0}
    return {name: (float(c.mean()), float(c.std(ddof=1))) for name, c in varying.items()}


def _facts(posterior: Posterior, reconstruction: Reconstruction) -> dict[str, float]:
    """Return the columns with no error: χ²ᵥ, deflectors, redshifts, and RA and Dec in degrees."""
    centre = posterior.smooth_lens.deflectors[0].values
    facts = {"chi2_nu": reconstruction.overall_chi2_nu}
    facts["deflectors"] = deflector_count(posterior.job)
    if redshifts := posterior.job.redshifts:
        facts["z_lens"], facts["z_source"] = redshifts
    if anchor := posterior.job.origin.anchor:
        facts["ra"], facts["dec"] = on_sky(anchor, *(centre.get(f"center_{k}", 0.0) for k in "xy"))
    return facts
