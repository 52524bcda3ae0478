"""The keys of `[data]` that an archive's file supplies by itself."""

from slit_hpc.data.files import DataFiles
from slit_hpc.data.fits import dolphin, wcs
from slit_hpc.data.noise.reader import FORMS
from slit_hpc.data.spelling import spelt
from slit_hpc.errors import InputError


def complete(files: DataFiles) -> None:
    """Fill in from the image's file the PSF, the noise and the pixel scale, if they are absent."""
    table, header = files.table, files.header("image")
    if "psf" not in table and not _take(files, "psf"):
        wanted = "a PSF file after the image" if spelt("psf") == "PSF" else f"{spelt('psf')} too"
        raise InputError(f"the image's file holds no PSF as a picture; give {wanted}")
    if not any(form in table for form in FORMS):
        has_photons = "exposure_time" in table or "gain" in table
        form = next((form for form in FORMS[2 * has_photons :] if _take(files, form)), None)
        if form == "background_rms" and not has_photons:
            _take(files, "exposure_time")
    if "pixel_scale" in table or "pixel_matrix" in table:
        return
    if not wcs.has_wcs(header) and (card := wcs.scale_card(header)):
        files.imply("pixel_scale", float(header[card]), f"the image's card {card}")
        files.resolved["pixel_scale"] = table["pixel_scale"]  # which says that x is not east
    if dolphin.CENTRE[0] in header and "image_center" not in table and "cutout" not in table:
        centre = [header[card] for card in dolphin.CENTRE]
        files.imply("image_center", centre, "the file's ra_at_xy_0 and dec_at_xy_0")


def _take(files: DataFiles, key: str) -> bool:
    """Fill in a key from the image's file if that has it, and return whether the key is set."""
    header = files.header("image")
    if name := files.companion(key):
        files.imply(key, str(name), f"{name.path.name}[{name.extension}]")
    elif (card := dolphin.NUMBERS.get(key)) and card in header:
        files.imply(key, header[card], f"the file's {key}")
    return key in files.table
