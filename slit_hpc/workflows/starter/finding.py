"""From the user's images to a starter job in memory: read, mask, align, search and describe."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from slit_hpc.data.inputs import Entries, Inputs
from slit_hpc.data.masks.search_marks import mark_pixels
from slit_hpc.data.noise.reader import rounded
from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.fit.progress import say
from slit_hpc.io.jobfile.band_tables import naming, of_image
from slit_hpc.io.jobfile.search_work import checksum, model_parts, regions_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import OFFSET_KEYS
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import ROLES, SceneObject, SearchHints
from slit_hpc.model.observation import Observation
from slit_hpc.results.grading.diagnostics import search_findings
from slit_hpc.results.grading.findings import sentence
from slit_hpc.search.alignment import Placing, register
from slit_hpc.search.first_look import first_look
from slit_hpc.search.look import FirstLook, Hints
from slit_hpc.search.quasar_look import quasar_look
from slit_hpc.workflows.starter.first_job import ModelChoices, first_job
from slit_hpc.workflows.starter.given_mask import through_mask
from slit_hpc.workflows.starter.opening import Opened, open_images
from slit_hpc.workflows.starter.overrules import check_obeyed, check_places
from slit_hpc.workflows.starter.starter_job import StarterJob

log = logging.getLogger(__name__)

_COMMENTS = {
    "search.objects": "The objects that the preview labels. To overrule one, change its role, or "
    'add a\nline such as { x = 1.2, y = -0.4, overrule = "star" }. Then run `slit-hpc init` on\n'
    f"this file with --force. Roles: {', '.join(ROLES)}.",
    "search.hints": "What you told `init`, which applies again if it is run on this file.",
    "search.checksums": "By these, `init` tells what it wrote above from what you add or change.",
}


def find_starter(
    images: Mapping[str, Entries],
    options: Mapping[str, Any],
    r_pix: Sequence[float] = (),
    guesses: Sequence[str] = (),
) -> StarterJob:
    """Search for the lens, and return a valid job whose masks are in memory. Nothing is written.

    `images` holds the `[data]` table of each image by its name, and `options` the checked options
    of the lens. `r_pix` replaces the starter job's usual source resolutions. `guesses` are warnings
    about keys of those tables that an earlier search had to guess.
    """
    centre, is_quasar = options.get("center"), bool(options.get("quasar"))
    told = SearchHints(centre and tuple(centre), options.get("theta_e"), options.get("lens_light"))
    roles = tuple((x, y, role) for x, y, role in options.get("roles") or ())
    hints = Hints(told.center, told.theta_e, told.lens_light, roles)
    choices = ModelChoices(
        free_slope=bool(options.get("free_slope")) or is_quasar,
        redshifts=_redshifts(options.get("z_lens"), options.get("z_source")),
        multipoles=not options.get("no_multipoles"),
        r_pix=r_pix,
    )
    with threadpool_limits(1):  # the matrices are small, and the result must not depend on threads
        say(log, "reading the image%s, and measuring the noise", "s" * (len(images) > 1))
        opened, warnings = open_images(images, hints, is_quasar)
        names = list(opened) if len(opened) > 1 else [""]
        tables = dict(zip(names, (images[name] for name in opened), strict=True))
        check_places(roles, [observation.grid for _, observation in opened.values()])
        looks, by_search = _searched(tables, list(opened.values()), hints, is_quasar)
        check_obeyed(roles, looks[0].record.objects)
        inputs = dict(zip(names, (pair[0] for pair in opened.values()), strict=True))
        if not is_quasar:  # a quasar's images have measured the PSF's sampling
            guesses = [*guesses, *_guesses(inputs)]
        say(log, "making the job, with an Einstein radius of %.3g arcsec", looks[0].theta_E)
        job, comments = first_job({name: inputs[name].data for name in names}, looks, choices)
    job = _signed(job, told, guesses, by_search)
    looks[0] = replace(looks[0], record=job.search or looks[0].record)
    taken = tuple(inputs[name].sources for name in names)
    for label, sources in zip(job.bands if job.is_multiband else ["data"], taken, strict=True):
        comments = {f"{label}.{key}": f"From {s}." for key, s in sources.items()} | comments
    comments |= _COMMENTS
    comments[""] += "".join(f"\nWarning: {warning}." for warning in warnings)
    return StarterJob(job, tuple(warnings), taken, tuple(looks), tuple(opened), comments)


def warn_of_search(starter: StarterJob) -> StarterJob:
    """Log the doubts that the search will add to a fit's grade, and add them to the warnings."""
    doubts = [str(finding) for finding in search_findings(starter.looks[0].record)]
    for doubt in doubts:
        log.warning("%s", doubt)
    return replace(starter, warnings=(*starter.warnings, *doubts))


def _redshifts(z_lens: float | None, z_source: float | None) -> dict[str, float] | None:
    lens, source = spelt_option("z_lens"), spelt_option("z_source")
    if z_lens is None and z_source is None:
        return None
    if z_lens is None or z_source is None:
        raise InputError(f"{lens} and {source} go together; give both, or neither")
    if z_source <= z_lens:
        raise InputError(f"{source} is {z_source:g}; it must be above {lens}, {z_lens:g}")
    return {"lens": z_lens, "source": z_source}


def _searched(
    tables: Mapping[str, Entries], opened: Sequence[Opened], hints: Hints, is_quasar: bool
) -> tuple[list[FirstLook], list[Array]]:
    """Apply the user's masks, align the images, and return what the search sees in each.

    With that come the pixels of each image that are masked, though the user's mask allows them.
    """
    inputs, observations = [pair[0] for pair in opened], [pair[1] for pair in opened]
    # A mask of unknown polarity needs a search of its own, which is often the final one too.
    search = cache(lambda *images: (quasar_look if is_quasar else first_look)(images, hints))
    allowed = [observation.mask for observation in observations]
    for i, (name, table) in enumerate(tables.items()):
        if "mask" in table:
            given = table["mask"], table.get("invert_mask"), hints.centre
            with naming(name):
                observations[i], allowed[i] = through_mask(
                    inputs[i], observations[i], *given, lambda image: search(image)[0]
                )
    if len(observations) > 1:
        say(log, "aligning the %d images", len(observations))
    placings, lead = register(observations, hints)
    for i, placing in enumerate(placings[1:], start=1):
        observations[i] = _moved(inputs[i], observations[i], placing)
    order = sorted(range(len(observations)), key=lambda i: i != lead)
    looks = dict(zip(order, search(*(observations[i] for i in order)), strict=True))
    within = [replace(looks[i], usable=looks[i].usable & mask) for i, mask in enumerate(allowed)]
    return within, [
        ~look.usable & (mask if "mask" in table else True)
        for look, mask, table in zip(within, allowed, tables.values(), strict=True)
    ]


def _guesses(inputs: Mapping[str, Inputs]) -> list[str]:
    """Return the reader's guesses, for the search's warnings.

    The job states each guess as a key, so the doubt would otherwise be lost when the job is read.
    """
    return [sentence(of_image(name, guess)) for name in inputs for guess in inputs[name].guesses]


def _signed(job: Job, hints: SearchHints, guesses: Sequence[str], masked: Sequence[Array]) -> Job:
    """Complete a job's record of its search, and mark the pixels that the search has `masked`."""
    assert job.search
    for band, pixels in zip(job.images, masked, strict=True):
        mark_pixels(band.origin.data["mask"].header, pixels)
    regions = [region for band in job.images for region in regions_of(band)]
    written = [*regions, *(part for _, part in model_parts(job)), *guesses]
    pixel = min(band.observation.grid.pixel_scale for band in job.images)
    record = replace(
        job.search,
        warnings=(*job.search.warnings, *guesses),
        objects=tuple(_rounded(each, pixel) for each in job.search.objects),
        hints=hints,
        checksums=tuple(dict.fromkeys(map(checksum, written))),
    )
    return replace(job, search=record)


def _rounded(each: SceneObject, pixel_scale: float) -> SceneObject:
    """Round an object's place and size to a tenth of a pixel or better, for its line of the job."""
    digits = max(1 - math.floor(math.log10(pixel_scale)), 2)
    x, y, radius = (round(float(value), digits) + 0.0 for value in (each.x, each.y, each.radius))
    return replace(each, x=x, y=y, radius=radius)


def _moved(inputs: Inputs, observation: Observation, placing: Placing) -> Observation:
    """Shift a further image onto the first, and state the shift and its error in its table."""
    if not placing.source:
        return observation
    x, y = (round(c, 4) + 0.0 for c in observation.grid.shifted(placing.shift).centre)
    inputs.add("image_center", [x, y], placing.source)
    if placing.error:
        inputs.data |= dict.fromkeys(OFFSET_KEYS, {"mean": 0.0, "sd": rounded(placing.error)})
    return replace(observation, grid=replace(observation.grid, centre=(x, y)))
