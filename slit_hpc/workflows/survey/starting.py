"""Writes the starter job of a survey's lens, from its rows of the catalogue."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slit_hpc.data.catalogue.mosaics import Row
from slit_hpc.data.fits.images import FitsName, in_any_band, open_image
from slit_hpc.data.fits.wcs import sky_wcs
from slit_hpc.data.lens_options import OPTIONS
from slit_hpc.data.spelling import Spelling, keys_spelt_as


@keys_spelt_as(Spelling.FLAG)  # a stored reason must not depend on how the survey was started
def start_from_rows(rows: Sequence[Row], path: Path, r_pix: Sequence[float] = ()) -> None:
    """Write the job and the masks that `init` would, but no preview.

    Each row describes an image, and the first also holds the options of the lens.
    """
    # Only a rank's child process searches, so the rank itself does not load the search.
    from slit_hpc.io.jobfile.band_tables import check_names
    from slit_hpc.workflows.starter.files import StarterFiles, write_starter
    from slit_hpc.workflows.starter.finding import find_starter
    from slit_hpc.workflows.starter.given_images import tables_of_images

    pairs = []
    for row in rows:
        files, options = (row["image"], row["psf"]), _options(row)
        if row["band"]:
            tables = tables_of_images(None, None, None, {row["band"]: files}, options)
        else:
            tables = tables_of_images(*files, None, None, options)
        pairs += [(name or row["band"], table) for name, table in tables.items()]
    images = dict(pairs) if pairs[1:] else {"": pairs[0][1]}
    if pairs[1:]:
        check_names(name for name, _ in pairs)
    outputs = StarterFiles.beside(path, images)._replace(preview=None)
    write_starter(find_starter(images, rows[0], r_pix), outputs)


def _options(row: Row) -> dict[str, Any]:
    """Return the options that a row states.

    RA and Dec only label the row if it has a `cutout`, or if its image has no WCS.
    """
    options = {name: row[name] for name in OPTIONS if row[name] is not None}
    if row["ra"] and row["dec"] and not row["size"]:
        name = in_any_band(FitsName.parse(row["image"], Path.cwd()))
        with open_image(name, "image") as opened:
            if row["cutout"] or sky_wcs(opened.header) is None:
                del options["ra"], options["dec"]
    return options
