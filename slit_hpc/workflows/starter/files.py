"""The files of a starter job: the job, the mask of each image, and the preview."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from typing import NamedTuple

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.data.input_files import key_that_reads
from slit_hpc.data.inputs import Entries, Inputs
from slit_hpc.data.noise.keys import rounded
from slit_hpc.errors import InputError
from slit_hpc.io.atomic import together
from slit_hpc.io.job_writer import write_job
from slit_hpc.io.jobfile.band_tables import naming, of_image
from slit_hpc.io.output_file import writing
from slit_hpc.model.job import OFFSET_KEYS, Band, Job
from slit_hpc.model.observation import Observation
from slit_hpc.results.grading.findings import sentence
from slit_hpc.search.cleaning import FirstLook
from slit_hpc.search.first_look import Hints, first_look
from slit_hpc.search.quasar_inputs import register_quasar
from slit_hpc.search.quasar_look import quasar_look
from slit_hpc.search.registration import Placing, register
from slit_hpc.workflows.starter.first_job import Wishes, first_job, usable_pixels
from slit_hpc.workflows.starter.given_mask import through_mask
from slit_hpc.workflows.starter.opening import open_images

_MASK_FORMAT = 1


class StarterFiles(NamedTuple):
    """Where they go."""

    job: Path
    masks: list[Path]
    preview: Path | None

    @classmethod
    def beside(cls, job: Path, names: Sequence[str]) -> "StarterFiles":
        """Named after the job, and after its images if they have names."""
        ends = (re.sub(r"[ .']", "_", f"mask {name}".strip()) for name in names)
        masks = [job.with_name(f"{job.stem}_{end}.fits") for end in ends]
        if len(set(masks)) < len(masks):
            masks = [job.with_name(f"{job.stem}_mask_{n}.fits") for n in range(len(masks))]
        return cls(job, masks, job.with_name(f"{job.stem}_preview.png"))

    def sparing(self, images: Collection[Entries]) -> "StarterFiles":
        """The same, with another name for any output that would replace a file of those tables."""

        def is_input(path: Path) -> bool:
            return key_that_reads(path, images) is not None

        def spared(path: Path) -> Path:
            others = (path.with_stem(f"{path.stem}-{n}") for n in count(2))
            return next(own for own in others if not is_input(own)) if is_input(path) else path

        if is_input(self.job):
            raise InputError(f"{self.job} is one of the inputs; choose another name for the job")
        preview = self.preview and spared(self.preview)
        return self._replace(masks=list(map(spared, self.masks)), preview=preview)


class Starter(NamedTuple):
    """With an entry for each image in the lists."""

    job: Job
    looks: list[FirstLook]
    sources: list[dict[str, str]]  # of each key that was taken from the files, or measured
    masks: list[Path]
    warnings: list[str]  # of images that were left out, or laid otherwise


def write_starter(
    files: StarterFiles, images: Mapping[str, Entries], hints: Hints, wishes: Wishes
) -> Starter:
    """From the keys of `[data]` that a user gave for each image. Only a valid job is written."""
    files = files.sparing(images.values())
    opened, warnings = open_images(images, hints, wishes.quasar)
    masks = [path for name, path in zip(images, files.masks, strict=True) if name in opened]
    images = {name if len(opened) > 1 else "": images[name] for name in opened}
    inputs, seen = ([own[0] for own in opened.values()], [own[1] for own in opened.values()])
    search = cache(lambda *own: (quasar_look if wishes.quasar else first_look)(own, hints))
    allowed = [own.mask for own in seen]
    for i, (name, data) in enumerate(images.items()):
        if "mask" in data:
            given = data["mask"], data.get("invert_mask"), hints.centre
            with naming(name):
                seen[i], allowed[i] = through_mask(
                    inputs[i], seen[i], *given, lambda s: search(s)[0]
                )
    placings, lead = (register_quasar if wishes.quasar else register)(seen, hints)
    for i, placing in enumerate(placings[1:], start=1):
        seen[i] = _moved(inputs[i], seen[i], placing)
    order = sorted(range(len(seen)), key=lambda i: i != lead)
    found = dict(zip(order, search(*(seen[i] for i in order)), strict=True))
    looks = [replace(found[i], usable=found[i].usable & own) for i, own in enumerate(allowed)]
    if not wishes.quasar:  # whose images have measured the PSF's sampling
        looks[0] = _with_guesses(looks[0], dict(zip(images, inputs, strict=True)))
    tables = {name: own.data for name, own in zip(images, inputs, strict=True)}
    job, comments = first_job(tables, looks, wishes)
    for label, own in zip(job.bands if job.is_multiband else ["data"], inputs, strict=True):
        comments = {f"{label}.{key}": f"From {s}." for key, s in own.sources.items()} | comments
    comments[""] += "".join(f"\nWarning: {warning}." for warning in warnings)
    with together():
        job = job.with_bands(map(_with_mask_file, job.bands.values(), looks, masks))
        write_job(job, files.job, comments=comments, overwrite=True)
    if files.preview:
        from slit_hpc.workflows.starter.preview import draw_preview

        draw_preview(looks, job, files.preview)
    return Starter(job, looks, [own.sources for own in inputs], masks, warnings)


def _with_guesses(look: FirstLook, inputs: Mapping[str, Inputs]) -> FirstLook:
    """The job states what the reader guessed, so its search's warnings must keep the doubt."""
    guesses = (sentence(of_image(k, guess)) for k, own in inputs.items() for guess in own.guesses)
    return replace(look, record=replace(look.record, warnings=(*look.record.warnings, *guesses)))


def _moved(inputs: Inputs, seen: Observation, placing: Placing) -> Observation:
    if not placing.source:
        return seen
    x, y = (round(c, 4) + 0.0 for c in seen.grid.shifted(placing.shift).centre)
    inputs.add("image_center", [x, y], placing.source)
    if placing.error:
        inputs.data |= dict.fromkeys(OFFSET_KEYS, {"mean": 0.0, "sd": rounded(placing.error)})
    return replace(seen, grid=replace(seen.grid, centre=(x, y)))


def _with_mask_file(band: Band, look: FirstLook, path: Path) -> Band:
    mask = usable_pixels(dict(band.origin.data), look)
    mask.header.update(grid_header(band.observation.grid, band.origin, flux=False))
    mask.header["FORMAT"] = _MASK_FORMAT, "1 where a pixel may be fitted"
    with writing(path, overwrite=True) as temporary:
        mask.writeto(temporary)
    stated = {**band.origin.data, "mask": str(path.absolute())}
    return replace(band, origin=replace(band.origin, data=stated))
