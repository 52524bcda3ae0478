"""Describes a job, and looks for the mistakes that a valid job can still hold."""

import logging
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from slit_hpc.data.doubts import noise_doubts, pixel_doubts
from slit_hpc.data.noise.sky import disagreements, observed_sky
from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.io.jobfile.summary import job_facts, job_lines, size
from slit_hpc.model.components import Free, Tied
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.size_limits import memory_needed, source_pixels
from slit_hpc.profiles.periods import periods_of
from slit_hpc.results.orientation import x_is_east
from slit_hpc.search.view import significance

_MOST_TIMED_PIXELS = 1e6  # of the source; a larger solve would keep the user waiting
_LEAST_PEAK_SIGMA = 5.0  # below which the smoothed image is taken to hold no light
log = logging.getLogger(__name__)


class GridCost(NamedTuple):
    """The size and the cost of the source grid at one resolution.

    Attributes:
        r_pix: The number of source pixels across an image pixel.
        memory_bytes: An estimate of the memory that one process needs for its arrays.
        shape: The grid's rows and columns, which are an estimate if no proposal was timed.
        seconds: The time of one proposal, or None if it was not timed.
    """

    r_pix: float
    memory_bytes: int
    shape: tuple[int, ...]
    seconds: float | None


class SkyCheck(NamedTuple):
    """The noise of an image's empty sky, against the noise that the job states.

    Attributes:
        facts: The sky's `rms` over the job's noise, its `neighbour_correlation` across and up, and
            the number of its `pixels`. It is None if the sky could not be measured.
        description: Those figures as a line of text, or the reason why there are none.
    """

    facts: dict[str, Any] | None
    description: str


@dataclass(frozen=True, eq=False, repr=False)
class JobCheck:
    """What was understood from a valid job. Print it for the text of `slit-hpc check`.

    Attributes:
        job: The job that was checked.
        warnings: What was done to the data as they were read, and whatever looks wrong.
        skies: The measured sky of each image.
        source_grids: The size and the cost of the source grid at each of the job's resolutions.
    """

    job: Job
    warnings: tuple[str, ...]
    skies: tuple[SkyCheck, ...]
    source_grids: tuple[GridCost, ...]

    def as_dict(self) -> dict[str, Any]:
        """Return what `slit-hpc check --json` prints."""
        facts = {
            **job_facts(self.job),
            "sky": self.skies[0].facts,
            "source_grids": [grid._asdict() for grid in self.source_grids],
            "warnings": list(self.warnings),
        }
        for band_facts, sky in zip(facts.get("bands", {}).values(), self.skies, strict=False):
            band_facts["sky"] = sky.facts
        return facts

    def __str__(self) -> str:
        pairs = zip(self.job.images, self.skies, strict=True)
        skies = [(f"sky {band.name}", sky.description) for band, sky in pairs]
        headings = "r_pix", "source grid", "one proposal", "memory"
        grids = map(_grid_cells, self.source_grids)
        sky_table = tabulate(skies, tablefmt="plain", disable_numparse=True)
        grid_table = tabulate(grids, headings, tablefmt="plain", disable_numparse=True)
        lines = [*job_lines(self.job, x_is_east(self.job)), sky_table, "", grid_table, ""]
        return "\n".join([*lines, f"The job is {self._state}."])

    def __repr__(self) -> str:
        return f"<JobCheck: {self._state}>"

    @property
    def _state(self) -> str:
        count = len(self.warnings)
        return f"valid, with {count} warning{'s' * (count > 1)}" if count else "valid"


def examine_job(job: Job, timed: bool = True) -> JobCheck:
    """Measure a job's sky and its cost, and log a warning for whatever looks wrong."""
    skies, warnings = [], _doubts_of_model(job)
    for band in job.images:
        sky, doubts = _sky(band.observation)
        doubts += pixel_doubts(band.observation) + _doubts_of_scale(job, band.observation)
        skies.append(sky)
        warnings += [of_image(band.name, doubt) for doubt in doubts]
    for warning in warnings:
        log.warning("%s", warning)
    grids = tuple(_grid_cost(job, r_pix, timed) for r_pix in job.source.r_pix)
    notes = (of_image(band.name, note) for band in job.images for note in band.origin.notes)
    return JobCheck(job, (*notes, *warnings), tuple(skies), grids)


def _sky(observation: Observation) -> tuple[SkyCheck, list[str]]:
    """Measure an image's sky, and list the ways in which it contradicts the job's noise."""
    try:
        sky = observed_sky(observation)
    except InputError as error:
        return SkyCheck(None, f"not measured: {error}"), noise_doubts(observation)
    across, up = sky.neighbours
    line = (
        f"rms {sky.rms:.3g} of the job's noise; neighbours correlated by {across:.2f} and "
        f"{up:.2f} ({sky.pixels} pixels)"
    )
    facts = {"rms": sky.rms, "neighbour_correlation": sky.neighbours, "pixels": sky.pixels}
    return SkyCheck(facts, line), disagreements(sky, observation.correlation)


def _doubts_of_model(job: Job) -> list[str]:
    doubts = []
    if not job.free():
        doubts.append("no parameter is free, so there is nothing to sample")
    if 1 in job.source.r_pix and solver_of(job.source).pixelated_source:
        doubts.append(
            "r_pix 1 is too coarse for a magnified source and biases the lens; use 2 or more"
        )
    for (name, p), period in zip(job.free().items(), periods_of(job), strict=True):
        if p.value in (p.min, p.max) and not period:
            doubts.append(f"{name} starts on a bound of its prior")
    return doubts


def _doubts_of_scale(job: Job, observation: Observation) -> list[str]:
    """Look for wrong units or the wrong file, which leave a fit with nothing to go by."""
    doubts = []
    if _brightest(observation) < _LEAST_PEAK_SIGMA:
        doubts.append(
            "the fitted pixels hold no light above the noise; check the image, its sign, "
            "the noise's unit and the mask"
        )
    radii = [c.parameters["theta_E"] for c in job.mass if "theta_E" in c.parameters]
    values = [p.value if isinstance(p, Free) else p for p in radii if not isinstance(p, Tied)]
    side = max(observation.grid.shape)
    if values and not 1 < (pixels := max(values) / observation.grid.pixel_scale) < side:
        doubts.append(
            f"the Einstein radius spans {pixels:.3g} pixels of an image {side} "
            "across; theta_E and the pixel scale must both be in arcseconds"
        )
    return doubts


def _brightest(observation: Observation) -> float:
    """Return the smoothed image's peak in σ, which is measured from its faint pixels."""
    level = significance(observation.image / observation.noise * observation.mask, 1.5)[
        observation.mask
    ]
    low, middle = np.percentile(level, [5, 30])  # which lie 1.12σ apart
    return float(level.max() / max((middle - low) / 1.12, 1))


def _grid_cost(job: Job, r_pix: float, timed: bool) -> GridCost:
    pixels, memory = source_pixels(job, r_pix), round(memory_needed(job, r_pix))
    if not timed or pixels > _MOST_TIMED_PIXELS:
        return GridCost(r_pix, memory, (math.ceil(math.sqrt(pixels)),) * 2, None)
    from slit_hpc.sampling.posterior import preview

    trial = preview(job, r_pix)
    return GridCost(r_pix, memory, trial.source_grid.shape, trial.seconds)


def _grid_cells(grid: GridCost) -> list[str]:
    shape, time = f"about {size(grid.shape)}", "not timed"
    if grid.seconds is not None:
        shape, time = size(grid.shape), f"{1e3 * grid.seconds:.1f} ms"
    return [f"{grid.r_pix:g}", shape, time, f"{grid.memory_bytes / 1e6:,.0f} MB of arrays"]
