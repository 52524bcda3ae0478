"""A job's summary, with the checks that go beyond its being valid."""

import logging
import math
from typing import Any

import numpy as np

from slit_hpc.data.doubts import noise_doubts, pixel_doubts
from slit_hpc.data.noise.sky import disagreements, observed_sky
from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.io.jobfile.summary import job_facts, job_lines, size
from slit_hpc.model.job import Free, Job, Tied
from slit_hpc.model.limits import memory_needed, source_pixels
from slit_hpc.model.observation import Observation
from slit_hpc.profiles.periods import periods_of
from slit_hpc.search.view import significance

_LARGEST_TIMED = 1e6  # source pixels; a larger solve would keep the user waiting
_FAINTEST = 5.0  # sigma, of the smoothed image
log = logging.getLogger(__name__)


def check_job(job: Job, timed: bool = True) -> tuple[str, dict[str, Any]]:
    """Describe the job as text and as data, and log a warning for whatever looks wrong."""
    skies, sky_lines, warnings = [], [], _doubts(job)
    for band in job.bands.values():
        sky, line, doubts = _sky(band.observation)
        doubts += pixel_doubts(band.observation) + _doubts_of_scale(job, band.observation)
        skies.append(sky)
        sky_lines.append(f"{'sky ' + band.name:<16} {line}")
        warnings += [of_image(band.name, doubt) for doubt in doubts]
    for warning in warnings:
        log.warning("%s", warning)
    grids = [_grid(job, r_pix, timed) for r_pix in job.source.r_pix]
    lines = [*job_lines(job), *sky_lines, ""]
    lines += [f"r_pix  {'source grid':<20}{'one proposal':<14}memory", *map(_grid_line, grids)]
    notes = (of_image(b.name, note) for b in job.bands.values() for note in b.origin.notes)
    warnings = [*notes, *warnings]
    count = f", with {len(warnings)} warning{'s' * (len(warnings) > 1)}" if warnings else ""
    lines += ["", f"The job is valid{count}."]
    facts = {**job_facts(job), "sky": skies[0], "source_grids": grids, "warnings": warnings}
    for own, sky in zip(facts.get("bands", {}).values(), skies, strict=False):
        own["sky"] = sky
    return "\n".join(lines), facts


def _sky(seen: Observation) -> tuple[dict[str, Any] | None, str, list[str]]:
    try:
        sky = observed_sky(seen)
    except InputError as error:
        return None, f"not measured: {error}", noise_doubts(seen)
    across, up = sky.neighbours
    line = (
        f"rms {sky.rms:.3g} of the job's noise; neighbours correlated by {across:.2f} and "
        f"{up:.2f} ({sky.pixels} pixels)"
    )
    facts = {"rms": sky.rms, "neighbour_correlation": sky.neighbours, "pixels": sky.pixels}
    return facts, line, disagreements(sky, seen.correlation)


def _doubts(job: Job) -> list[str]:
    found = []
    if not job.free():
        found.append("no parameter is free, so there is nothing to sample")
    if 1 in job.source.r_pix and solver_of(job.source).pixelated_source:
        found.append(
            "r_pix 1 is too coarse for a magnified source and biases the lens; use 2 or more"
        )
    for (name, p), period in zip(job.free().items(), periods_of(job), strict=True):
        if p.value in (p.min, p.max) and not period:
            found.append(f"{name} starts on a bound of its prior")
    return found


def _doubts_of_scale(job: Job, seen: Observation) -> list[str]:
    """Wrong units, or the wrong file, leave a fit with nothing to go by."""
    found = []
    if _brightest(seen) < _FAINTEST:
        found.append(
            "the fitted pixels hold no light above the noise; check the image, its sign, "
            "the noise's unit and the mask"
        )
    radii = [c.parameters["theta_E"] for c in job.mass if "theta_E" in c.parameters]
    values = [p.value if isinstance(p, Free) else p for p in radii if not isinstance(p, Tied)]
    if values and not 1 < (pixels := max(values) / seen.grid.pixel_scale) < max(seen.grid.shape):
        found.append(
            f"the Einstein radius spans {pixels:.3g} pixels of an image {max(seen.grid.shape)} "
            "across; theta_E and the pixel scale must both be in arcseconds"
        )
    return found


def _brightest(seen: Observation) -> float:
    """The smoothed image's peak, over its scatter on the faint side."""
    level = significance(seen.image / seen.noise * seen.mask, 1.5)[seen.mask]
    low, middle = np.percentile(level, [5, 30])  # which lie 1.12σ apart
    return float(level.max() / max((middle - low) / 1.12, 1))


def _grid(job: Job, r_pix: float, timed: bool) -> dict[str, Any]:
    pixels = source_pixels(job, r_pix)
    facts = {"r_pix": r_pix, "memory_bytes": round(memory_needed(job, r_pix))}
    if not timed or pixels > _LARGEST_TIMED:
        return {**facts, "shape": (math.ceil(math.sqrt(pixels)),) * 2, "seconds": None}
    from slit_hpc.sampling.posterior import preview

    trial = preview(job, r_pix)
    return {**facts, "shape": trial.source_grid.shape, "seconds": trial.seconds}


def _grid_line(grid: dict[str, Any]) -> str:
    shape, cost = f"about {size(grid['shape'])}", "not timed"
    if grid["seconds"] is not None:
        shape, cost = size(grid["shape"]), f"{1e3 * grid['seconds']:.1f} ms"
    return f"{grid['r_pix']:<7g}{shape:<20}{cost:<14}{grid['memory_bytes'] / 1e6:,.0f} MB of arrays"
