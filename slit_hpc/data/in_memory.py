"""Values that are given from Python: arrays, and astropy's quantities and images."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from slit_hpc.data.fits.extensions import EXTENSIONS
from slit_hpc.data.fits.units import conversion
from slit_hpc.data.spelling import spelt
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array

# The keys whose angles are not in arcseconds, with their units.
_ANGLES = {"psi_ext": "rad", "phi_m": "rad", "angle": "deg", "ra": "deg", "dec": "deg"}
_UNCERTAINTIES = {"std": "noise_map", "var": "variance_map", "ivar": "weight_map"}
_NOISE_KEYS = (*_UNCERTAINTIES.values(), "background_rms")


def in_memory(value: Any) -> bool:
    """Whether a value is an array or an astropy image, which no job file could hold."""
    return isinstance(value, np.ndarray) or _is_nddata(value) or _is_hdu(value)


def as_array(value: Any) -> Array:
    """Return an image or rows of numbers as a float64 array, with NaN where a mask hides them."""
    try:
        plain = value.data if _is_nddata(value) or _is_hdu(value) else value
        hidden = getattr(value, "mask", None)
        array = np.asarray(getattr(plain, "unmasked", plain))
        array = np.ma.array(array, mask=False if hidden is None else np.asarray(hidden, bool))
    except (ValueError, TypeError, np.ma.MaskError):
        array = np.ma.asarray("ragged")
    if array.dtype.kind not in "biuf" or array.ndim < 2:
        raise InputError("must be the name of a FITS file, or rows of numbers of equal length")
    return np.ma.filled(array.astype(np.float64), np.nan)


def header_of(value: Any) -> fits.Header:
    """Return the cards, the WCS and the unit that an image in memory carries, as a FITS header."""
    meta = getattr(value, "meta", None) or getattr(value, "header", None)
    header = meta.copy() if isinstance(meta, fits.Header) else fits.Header()
    if (wcs := getattr(value, "wcs", None)) is not None:
        wcs = getattr(wcs, "low_level_wcs", wcs)
        if not hasattr(wcs, "to_header"):
            raise InputError("its WCS is not a FITS one; give its pixels, and data.pixel_matrix")
        header.update(wcs.to_header(relax=True))
    if (unit := getattr(value, "unit", None)) is not None:
        header["BUNIT"] = str(unit)
    return header


def data_entries(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `[data]` table with plain numbers, and the noise and PSF that its image carries."""
    image: Any = data.get("image")
    entries = {k: v if k in EXTENSIONS else bare(v, k) for k, v in data.items()}
    unit = getattr(image, "unit", None)
    if isinstance(rms := data.get("background_rms"), units.Quantity) and rms.isscalar:
        factor = conversion(str(rms.unit), unit and str(unit), 1)
        if factor is None:
            raise InputError(f"{spelt('background_rms')} = {rms}: the image is in {unit}")
        entries["background_rms"] = factor * float(rms.value)
    if isinstance(time := data.get("exposure_time"), units.Quantity):
        entries["exposure_time"] = _converted(time, "exposure_time", "s")
    if _is_nddata(image):
        errors = image.uncertainty
        if errors is not None and all(data.get(key) is None for key in _NOISE_KEYS):
            if errors.uncertainty_type not in _UNCERTAINTIES:
                raise InputError("the image's uncertainty is of no known type; give noise_map")
            key = _UNCERTAINTIES[errors.uncertainty_type]
            entries[key] = errors.array if errors.unit is None else errors.quantity
        if data.get("psf") is None:
            entries["psf"] = getattr(image, "psf", None)
    return entries


def bare(value: Any, key: str = "") -> Any:
    """Replace each astropy quantity in a value by a number, in the unit that a job file takes."""
    if isinstance(value, Mapping):
        inherited = ("value", "min", "max", "mean", "sd")
        return {k: bare(v, key if k in inherited else k) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [bare(item, key) for item in value]
    if not isinstance(value, units.Quantity):
        return value
    if value.unit.is_equivalent(units.arcsec / units.pixel):
        value = value * units.pixel
    for plain in (units.dimensionless_unscaled, units.pixel):
        if value.unit.is_equivalent(plain):
            return _converted(value, key, plain)
    return _converted(value, key, _ANGLES.get(key, "arcsec"))


def _converted(value: Any, key: str, unit: Any) -> Any:
    try:
        plain = value.to_value(unit)
    except units.UnitsError:
        raise InputError(f"{key} is in {value.unit}, which cannot be converted to {unit}") from None
    return float(plain) if isinstance(plain, numbers.Real) else plain


def _is_hdu(value: Any) -> bool:
    return isinstance(getattr(value, "header", None), fits.Header)


def _is_nddata(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("data", "uncertainty", "wcs"))
