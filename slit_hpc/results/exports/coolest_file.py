"""A COOLEST template with its FITS files and samples. Arguments follow COOLEST's conventions."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.results.exports.sample_files import number_table

_SAMPLES = "samples.csv"
MULTIPOLES, LENS_LIGHT = "multipoles", "lens_light_unblurred"  # pictures that are entities too


class MassProfile(NamedTuple):
    """A mass component in COOLEST. Each parameter has its point estimate and then its samples."""

    label: str
    kind: str
    parameters: Mapping[str, Array]


def coolest_files(
    mass: Sequence[MassProfile],
    pictures: Mapping[str, tuple[Array, PixelGrid]],
    redshifts: tuple[float, float] | None,
    origin: tuple[str, str] | None,
    meta: Mapping[str, Any],
) -> dict[str, bytes]:
    """Return the content of the template, the samples and each picture, by file name.

    `pictures` has at least "image", "noise", "mask", "psf" and "source", on square, upright grids.
    """
    try:
        from coolest.template import lazy as c
        from coolest.template.standard import COOLEST
    except ImportError:
        raise InputError("this format needs the package coolest: pip install coolest") from None

    def pixels(name: str) -> Any:
        grid = pictures[name][1]
        half = grid.pixel_scale * grid.shape[0] / 2
        x, y = ((middle - half, middle + half) for middle in grid.centre)
        return c.PixelatedRegularGrid(f"{name}.fits", x, y, *grid.shape, check_fits_file=False)

    z_lens, z_source = redshifts or (None, None)
    lenses = [
        (c.Galaxy if p.kind == "PEMD" else c.MassField)(
            p.label, z_lens, mass_model=c.MassModel(p.kind)
        )
        for p in mass
    ]
    source = c.Galaxy("source", z_source, light_model=c.LightModel("PixelatedRegularGrid"))
    pixelated = {"source": source}
    if MULTIPOLES in pictures:
        model = c.MassModel("PixelatedRegularGridPotential")
        pixelated[MULTIPOLES] = c.MassField(MULTIPOLES, z_lens, mass_model=model)
    if LENS_LIGHT in pictures:
        model = c.LightModel("PixelatedRegularGrid")
        pixelated[LENS_LIGHT] = c.Galaxy("lens_light", z_lens, light_model=model)
    entities = c.LensingEntityList(*lenses, *pixelated.values())  # which gives each parameter an id
    for name, entity in pixelated.items():
        (profile,) = entity.mass_model if name == MULTIPOLES else entity.light_model
        profile.parameters["pixels"] = pixels(name)
    columns = {}
    for lens, profile in zip(lenses, mass, strict=True):
        for name, parameter in lens.mass_model[0].parameters.items():
            best, samples = profile.parameters[name][0], profile.parameters[name][1:]
            columns[parameter.id] = samples
            parameter.set_point_estimate(float(best))
            if np.ptp(samples):
                statistics = samples.mean(), *np.percentile(samples, [50, 16, 84])
                parameter.set_posterior(c.PosteriorStatistics(*map(float, statistics)))
            else:
                parameter.fix()
    columns["probability_weights"] = np.ones_like(samples)
    template = COOLEST(
        "MAP",
        c.CoordinatesOrigin(*origin or ()),
        entities,
        c.Observation(pixels("image"), noise=c.NoiseMap(pixels("noise"))),
        c.Instrument(pictures["image"][1].pixel_scale, psf=c.PixelatedPSF(pixels("psf"))),
        likelihoods=c.DataLikelihoodList(c.ImagingDataLikelihood(pixels("mask"))),
        metadata={**meta, "chain_file_name": _SAMPLES},
    )
    cards = {"GRADE": meta["grade"]} if "grade" in meta else {}
    return {
        "model.json": template.to_JSON(indent=2, exclude_keys=template.exclude_keys).encode(),
        _SAMPLES: number_table(np.column_stack(list(columns.values())), ",", list(columns)),
        **{f"{name}.fits": _fits_file(*picture, cards) for name, picture in pictures.items()},
    }


def _fits_file(pixels: Array, grid: PixelGrid, cards: Mapping[str, Any]) -> bytes:
    header = grid_header(grid)
    header.update(cards)
    fits.PrimaryHDU(pixels, header).writeto(content := io.BytesIO())
    return content.getvalue()
