"""The HDF5 files of dolphin, which hold lenstronomy's `kwargs_data` or `kwargs_psf`, as FITS."""

from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.errors import InputError
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.size_limits import check_image_size

# The header cards in which a file's numbers are passed on.
NUMBERS = {"background_rms": "H5_RMS", "exposure_time": "H5_TIME"}
CENTRE = ("H5_X", "H5_Y")


def is_hdf5(path: Path) -> bool:
    """Whether a file is HDF5, judged by its content and not by its name."""
    return bool(h5py.is_hdf5(path))


def as_extensions(file: BinaryIO) -> fits.HDUList:
    """Convert a file of dolphin's to an extension for each picture, with a linear WCS."""
    with h5py.File(file, "r") as root:
        datasets = {k: v for k, v in root.items() if isinstance(v, h5py.Dataset) and v.size}
        for dataset in datasets.values():
            check_image_size((1, 1, *dataset.shape)[-2:], "Cut the lens out first")
        values = {
            name: np.asarray(dataset[()], float)
            for name, dataset in datasets.items()
            if dataset.dtype.kind in "biuf" and dataset.ndim <= 2
        }
    matrix, header = values.pop("transform_pix2angle", None), fits.Header()
    pictures = {name: value for name, value in values.items() if value.ndim == 2}
    numbers = {name: value.item() for name, value in values.items() if value.size == 1}
    if not pictures:
        raise InputError("the HDF5 file holds no image, such as image_data or kernel_point_source")
    if matrix is not None and matrix.shape == (2, 2) and "image_data" in pictures:
        rows, columns = pictures["image_data"].shape
        first = [numbers.get(f"{axis}_at_xy_0", 0.0) for axis in ("ra", "dec")]
        header = grid_header(PixelGrid((rows, columns), matrix))
        middle = first + matrix @ [(columns - 1) / 2, (rows - 1) / 2]
        header.update(zip(CENTRE, middle.round(9).tolist(), strict=True))
    header.update({card: numbers[name] for name, card in NUMBERS.items() if name in numbers})
    if "point_source_supersampling_factor" in numbers:
        header["OVERSAMP"] = numbers["point_source_supersampling_factor"]
    images = [fits.ImageHDU(pixels, header, name) for name, pixels in pictures.items()]
    return fits.HDUList([fits.PrimaryHDU(), *images])
