"""A posterior in the formats of other programs."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.results.derived import derive
from slit_hpc.results.exports import coolest_conventions
from slit_hpc.results.exports.coolest_file import coolest_files
from slit_hpc.results.exports.grading import Grading
from slit_hpc.results.exports.one_image import as_fitted, left_out
from slit_hpc.results.exports.sample_files import arviz_file, getdist_files, number_table
from slit_hpc.results.folder import write_folder
from slit_hpc.results.labels import symbols
from slit_hpc.results.run_results import Results
from slit_hpc.version import __version__

log = logging.getLogger(__name__)


def write_export(results: Results, kind: str, folder: str | Path | None = None) -> list[Path]:
    """Write the files of a format, with the grade, into a folder, and return their paths."""
    if (kind := str(kind).lower()) not in _WRITERS:
        raise InputError(f"unknown format {kind!r}; choose from {', '.join(_WRITERS)}")
    if not results.converged:
        log.warning("the chains have not converged: do not quote these samples yet")
    grading = Grading.of(results.run.warnings)
    grading.warn()
    files = _WRITERS[kind](results, grading) | {"grade.txt": grading.as_text().encode()}
    if draws := results.quasar_draws:
        table = np.column_stack([draws.thetas, *draws.quantities.values()])
        files["quasar_samples.csv"] = number_table(table, ",", [*results.names, *draws.quantities])
    return write_folder(Path(folder or results.folder / kind), files)


def _by_r_pix(results: Results, values: Array) -> Array:
    """Reshape a value for each sample into a row for each r_pix, which others take for a chain."""
    return np.array([values[results.run.r_pix == part.r_pix] for part in results.run.parts])


def _columns(results: Results) -> dict[str, Array]:
    """Return the sampled parameters, and the derived ones that vary and that all samples have."""
    columns = dict(zip(results.names, results.samples.T, strict=True))
    for name, values in derive(results.job, results.samples).items():
        if len(values) == len(results.samples) and np.ptp(values) > 0:
            columns[name] = values
    return {name: _by_r_pix(results, values) for name, values in columns.items()}


def _arviz(results: Results, grading: Grading) -> dict[str, bytes]:
    statistics = {"lp": results.run.log_prob, "r_pix": results.run.r_pix}
    groups = {
        "posterior": _columns(results),
        "sample_stats": {name: _by_r_pix(results, v) for name, v in statistics.items()},
    }
    attributes = {"grade": grading.grade, "warnings": "\n".join(grading.warnings)}
    return {"posterior.nc": arviz_file(groups, attributes)}


def _getdist(results: Results, grading: Grading) -> dict[str, bytes]:
    columns, bounds = _columns(results), results.run.bounds
    log_prob = _by_r_pix(results, results.run.log_prob)
    properties = {"grade": grading.grade, "warnings": " ".join(" ".join(grading.warnings).split())}
    return getdist_files("posterior", columns, log_prob, symbols(columns), bounds, properties)


def _coolest(results: Results, grading: Grading) -> dict[str, bytes]:
    """Return COOLEST's files. A template holds one image, so each further image gets a folder."""
    files: dict[str, bytes] = {}
    space = ParameterSpace(results.job)
    samples = np.vstack([results.best_sample, results.samples])
    all_lacking: dict[str, None] = {}
    for (label, band), fit in zip(results.job.bands.items(), results.best_fit.each, strict=True):
        values = space.values(results.best_sample, label)
        job = results.job.with_observation(as_fitted(band.observation, values.shift, fit))
        lacking = left_out(job, job.observation) + coolest_conventions.left_out(fit)
        meta = {
            "code_name": "slit_hpc",
            "code_version": __version__,
            "converged": results.converged,
            "grade": grading.grade,
            "warnings": grading.warnings,
            "left_out": lacking,
            "origin_in_job": coolest_conventions.origin_of(job),
            **({"band": band.name} if band.name else {}),
        }
        band_files = coolest_files(
            coolest_conventions.mass_profiles(job, samples),
            coolest_conventions.pictures(job, fit, results.best_sample, label),
            job.redshifts,
            coolest_conventions.sky_origin(job),
            meta,
        )
        files |= {
            f"{label}/{name}" if files else name: content for name, content in band_files.items()
        }
        all_lacking |= dict.fromkeys(lacking)
    if all_lacking:
        log.warning("COOLEST's model lacks %s", "; ".join(all_lacking))
    return files


_WRITERS: dict[str, Callable[[Results, Grading], dict[str, bytes]]] = {
    "arviz": _arviz,
    "getdist": _getdist,
    "coolest": _coolest,
}
