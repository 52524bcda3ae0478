"""Turns what the search saw in a lens's images into a job, and comments that explain it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from slit_hpc.data.files import ON_CUTOUT
from slit_hpc.data.inputs import Entries
from slit_hpc.data.noise.reader import rounded
from slit_hpc.data.psf.error_keys import SMOOTH_ERRORS
from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.model.components import Component, Free
from slit_hpc.model.job import Job
from slit_hpc.model.observation import PsfError
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.search.footprint import Oval
from slit_hpc.search.look import FirstLook
from slit_hpc.search.masses import HALO

_USUAL_R_PIX = [2, 3]  # the mesh zooms in on sharp peaks, so finer grids add little but time

_SLOPE = {
    "value": SEARCH.slope_mean,
    "min": 1.3,
    "max": 2.7,
    "mean": SEARCH.slope_mean,
    "sd": SEARCH.slope_sd,
}

_COMPANION = (
    "Another galaxy that bends the arcs, centred on its light. Its theta_E has a prior from\n"
    "the root of its light over the main galaxy's (Faber & Jackson 1976)."
)
_HALO = "The group's halo, which is expected near the middle of its galaxies' light."
_COMMENTS = {
    "": "A starter job from `slit-hpc init`. Compare it with its preview picture, then run\n"
    "`slit-hpc optimize` on it. A bare number is fixed, and { value, min, max } is sampled.\n"
    "Positions are arcseconds from the image's centre.",
    "data.pixel_scale": "Arcseconds. Without a WCS, x runs along columns and y along rows.",
    "data.mask": "0 on bad pixels, cosmic rays and neighbours, and 1 elsewhere. You may edit it.",
    "data.region": "Only pixels within these are fitted. To leave out something more, add\n"
    '{ shape = "circle", center = [x, y], radius = r, exclude = true }.',
    "data.psf_error": "The rms by which the PSF may be wrong, as shares. It is marginalised.",
    "multipoles": "The rms by which the galaxy may be triangular, or boxy or discy, as a share\n"
    "of the radius. Both are marginalised. Set both to 0 for an exact ellipse.",
    "mass0": "The main deflector. A fit starts from these values.",
    "mass0.gamma": "Weak prior: the slopes of massive galaxies lie near 2.",
    "mass0.e1": "Weak prior: mass is seldom very flat.",
    "mass0.center_x": "Weak prior: no galaxy shows, so the lens is expected near the middle.",
    "mass1": "Weak prior: a galaxy's surroundings shear it by a few per cent.",
    "data1.offset_x": "Arcseconds by which this image may still be misplaced.",
    "quasar.images": "x and y of A, B and so on, brightest first. The fit measures them again.",
    "quasar.astrometric_error": "Arcseconds by which clumps of mass may move an image.",
    "source.r_pix": "Source pixels per image pixel, along a side. Each gets a chain of its own.",
    "search": "What `init` found, for the grade. A score is the gain in chi-squared that only\n"
    "lensing explains. Delete a warning once you have dealt with it. Without this\n"
    "table, the fit searches again, within the bounds above. Rivals are other lenses\n"
    "that were tried. Those that came close were fitted too, and have odds against this one.",
}
_WITH_GALAXY = {
    "mass0.e1": "Weak prior: the mass is a little rounder than the light.",
    "mass0.center_x": "Weak prior: the mass is centred on the light.",
    "data.region": _COMMENTS["data.region"]
    + "\nThe cores of galaxies are left out, as no PSF model is good enough for them.",
    "lens_light0": "The lens galaxy and the sky. Its four shapes were fitted to the image.",
    "lens_light0.rms_m0": "Gaussian priors on its departures from those shapes, as shares of its\n"
    "light, for each order m around an isophote. They are marginalised.",
}


class ModelChoices(NamedTuple):
    """What the user has asked of the model. An empty `r_pix` means the usual resolutions."""

    free_slope: bool = False
    redshifts: Entries | None = None
    multipoles: bool = False
    r_pix: Sequence[float] = ()


def first_job(
    tables: Mapping[str, Entries], looks: Sequence[FirstLook], choices: ModelChoices
) -> tuple[Job, dict[str, str]]:
    """Build a job with the scene's masses, and the foreground light that each image needs.

    `tables` holds each image's `[data]` table by its name. The comments that are returned with the
    job are keyed by the table or the key that they explain, as `write_job` takes them.
    """
    look = looks[0]
    digits = max(2 - math.floor(math.log10(min(each.arcs.pixel for each in looks))), 3)
    mass = [_mass(component, digits) for component in look.masses.values()]
    if choices.free_slope:
        mass[0] = {"profile": "EPL", "gamma": _SLOPE} | mass[0] | {"profile": "EPL"}
    comments = {**_COMMENTS, **(_WITH_GALAXY if look.arcs.galaxy else {})}
    for index, label in list(enumerate(look.masses))[2:]:
        comments[f"mass{index}"] = _HALO if label == HALO else _COMPANION
    data: list[Entries] = []
    light: list[Entries] = []
    for (name, table), band_look in zip(tables.items(), looks, strict=True):
        data.append(({"name": name} if name else {}) | _data(table, band_look, digits))
        for entries, comment in _light(band_look, digits):
            comments.setdefault(f"lens_light{len(light)}", comment)
            light.append(entries | ({"band": name} if name else {}))
    images = [[round(c, digits) + 0.0 for c in place] for place in look.points]
    document = {
        "data": data if data[1:] else data[0],
        "mass": mass,
        "lens_light": light,
        "source": {"r_pix": list(choices.r_pix) or _USUAL_R_PIX},
        "redshifts": choices.redshifts,
        "multipoles": choices.multipoles,
        "quasar": {"images": images} if images else None,
    }
    if data[1:]:
        comments = {key.replace("data.", "data0."): text for key, text in comments.items()}
    return replace(build_job(document, Path.cwd()), search=look.record), comments


def _mass(component: Component, digits: int) -> Entries:
    """Return a component's `[[mass]]` table, rounded to `digits` decimals."""
    table: Entries = {"profile": component.profile}
    for key, p in component.parameters.items():
        if isinstance(p, Free):
            numbers = {name: getattr(p, name) for name in ("value", "min", "max", "mean", "sd")}
            table[key] = {k: round(v, digits) + 0.0 for k, v in numbers.items() if v is not None}
        elif isinstance(p, float) and key.startswith("center"):
            table[key] = round(p, digits) + 0.0
    return table


def _data(table: Entries, look: FirstLook, digits: int) -> Entries:
    """Add the mask and the fitted regions to an image's table, rounded to `digits` decimals."""
    regions = [_region(oval, digits) for oval in look.fitted]
    regions += [{**_region(core, digits), "exclude": True} for core in look.cores]
    if table.get("psf_error") is True:
        table = {**table, "psf_error": {key: getattr(PsfError(), key) for key in SMOOTH_ERRORS}}
    return {**table, "mask": usable_pixels(table, look), "invert_mask": False, "region": regions}


def usable_pixels(table: Entries, look: FirstLook) -> fits.PrimaryHDU:
    """Return the mask of an image, which is 1 where a pixel may be fitted and 0 elsewhere."""
    mask = fits.PrimaryHDU(look.usable.astype(np.uint8))
    if "cutout" in table:
        mask.header[ON_CUTOUT] = True, "its pixels are those of the job's cut-out"
    return mask


def _light(look: FirstLook, digits: int) -> Iterator[tuple[Entries, str]]:
    """Yield each `[[lens_light]]` table of an image, with the comment that says what it is."""
    arcs = look.arcs
    for index, galaxy in enumerate(arcs.galaxies):
        values = {key: round(value, digits + 1) for key, value in galaxy.values.items()}
        role = "A neighbour whose light reaches the arcs." if index else "The lens galaxy again."
        yield {"profile": GALAXY.name, **values}, role
    if not arcs.galaxies and abs(arcs.sky) > 0.5 * np.median(arcs.view.noise):
        yield {"profile": "UNIFORM"}, "The sky, which is not zero."


def _region(oval: Oval, digits: int) -> Entries:
    centre = [round(c, digits) for c in oval.centre]
    if oval.major == oval.minor:
        return {"shape": "circle", "center": centre, "radius": rounded(oval.major)}
    axes = {"semi_major": rounded(oval.major), "semi_minor": rounded(oval.minor)}
    return {"shape": "ellipse", "center": centre, **axes, "angle": oval.angle}
