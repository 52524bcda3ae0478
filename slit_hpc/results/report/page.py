"""The report as one HTML page that needs no other file. Its sentences are in page.html."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.model.job import Job
from slit_hpc.results.derived import deflector_count, radius_to_quote
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.quasar.quantities import KIND, by_image, mass_sheet_caveat
from slit_hpc.results.report.additions import additions
from slit_hpc.results.report.templates import render, with_minus_signs
from slit_hpc.results.run_results import Results
from slit_hpc.results.source_draws import SCATTER_OMITS
from slit_hpc.results.table import Row
from slit_hpc.results.verdict import judge

_BUDGET_TITLES = {
    "noise": "Noise",
    "source": "Source",
    "lens_light": "Lens light",
    "psf": "PSF",
    "multipoles": "Multipoles",
    "overlap": "Overlap",
}


class _Table(NamedTuple):
    """The text of a table's cells. A rule parts each group of rows from the next."""

    head: Sequence[str]
    groups: Sequence[Sequence[Sequence[str]]]


def page(results: Results, files: Mapping[str, bytes]) -> str:
    """Return the HTML of a run's report, with the figures and tables of `files` embedded in it."""
    job, bands = results.job, results.job.bands.values()
    return render(
        "results/report/page.html",
        title=f"slit_hpc report: {results.folder.resolve().name}",
        job=job,
        run=results.run,
        verdict=judge(results),
        files=files,
        figures=[name.removesuffix(".png") for name in files if name.endswith(".png")],
        parameters=_parameter_table(results),
        radius_to_quote=radius_to_quote(deflector_count(job), results.parameters),
        x_is_east=x_is_east(job),
        has_magnitudes=any(band.origin.zero_point is not None for band in bands),
        quasar=_quasar_table(results),
        mass_sheet_caveat=mass_sheet_caveat(job),
        budget=_budget_table(results),
        not_covered=_not_covered(job),
        chains=_chain_table(results),
        draws=len(results.source.magnification),
        scatter_omits=SCATTER_OMITS,
        additions=additions(results.folder, job, results.run.likelihood),
        input_notes=[of_image(band.name, note) for band in bands for note in band.origin.notes],
    )


def _parameter_table(results: Results) -> _Table:
    head = ["Quantity", "Unit", "Mean", "SD", "Median", "68% interval"]
    head += ["Truth", "Miss / SD"] if results.run.truth else []

    def cells(row: Row) -> list[str]:
        median, above, below = row.interval()
        numbers = [row.rounded(row.mean), row.rounded(row.sd), median, f"{above} {below}"]
        numbers = [row.limit(), "", "", "upper limit at 95%"] if row.limit() else numbers
        numbers += row.against_truth()
        return [row.name, row.unit, *map(with_minus_signs, numbers)][: len(head)]

    kinds = groupby((row for row in results.rows if row.kind != KIND), lambda row: row.kind)
    return _Table(head, [[cells(row) for row in rows] for _, rows in kinds])


def _quasar_table(results: Results) -> _Table:
    head, *rows = by_image(results.quasar)
    return _Table(head, [[[*row[:2], *map(with_minus_signs, row[2:])] for row in rows]])


def _budget_table(results: Results) -> _Table | None:
    if not (budget := results.budget):
        return None
    terms = list(next(iter(budget.values())))
    rows = [
        [
            name,
            results.parameters[name].rounded(results.parameters[name].sd),
            *(with_minus_signs(f"{round(100 * shares[term])}%") for term in terms),
        ]
        for name, shares in budget.items()
    ]
    return _Table(["Quantity", "SD", *(_BUDGET_TITLES[term] for term in terms)], [rows])


def _not_covered(job: Job) -> list[str]:
    """List the effects that can move this job's lens by more than its errors."""
    effects = [
        "A mass sheet, and any radial profile other than the job's. No image measures these; they "
        "change the slope, the magnification and the source's size.",
        "Substructure, and galaxies along the line of sight that the job does not model.",
    ]
    if not job.multipoles:
        effects.append(
            "A mass that is boxy, discy or lopsided, which can double the errors when the arcs are "
            "bright. Add a `[multipoles]` table to the job."
        )
    exact = [band.name for band in job.bands.values() if not band.observation.psf_error]
    if exact and not job.quasar:
        where = f"`[[data]]`, for {', '.join(exact)}" if job.images[0].name else "`[data]`"
        effects.append(f"An error of the PSF. Set `psf_error = true` under {where}.")
    return effects


def _chain_table(results: Results) -> _Table:
    head = ["r_pix", "Steps", "Walkers", "Accepted", "Burn-in", "Longest τ"]
    head += ["Fewest effective samples", "Worst R-hat", "Converged"]
    rows = [
        [
            *(f"{n:g}" for n in (part.r_pix, part.chain.steps, part.chain.walkers)),
            f"{np.mean(part.chain.acceptance):.0%}",
            f"{part.diagnostics.burn_in}",
            _measured(np.max(part.diagnostics.tau), ".1f"),
            _measured(np.min(part.diagnostics.ess), ".0f"),
            _measured(np.max(part.diagnostics.r_hat), ".3f"),
            "yes" if part.diagnostics.converged else "no",
        ]
        for part in results.run.parts
    ]
    return _Table(head, [rows])


def _measured(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "unknown"
