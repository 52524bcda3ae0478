"""Writing a mock into a folder: its job, its data and its truth."""

import json
from pathlib import Path

from astropy.io import fits

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.io.atomic import together
from slit_hpc.io.job_writer import save_data, save_job
from slit_hpc.io.output_file import check_new, writing
from slit_hpc.simulation.mock import FORMAT_VERSION, Mock


@together()
def save_mock(mock: Mock, folder: Path, with_job: bool = True) -> Path:
    """Write the data, truth.json and truth.fits, and job.toml unless `with_job` is false.

    Returns the path of the job, or without one that of the first image. The files of each further
    image start with its name.
    """
    check_new(folder / "truth.json", folder / "truth.fits")
    comments = {
        "": "A simulated lens. The starting values and the priors are off the truth on purpose.",
        "truth": "No fit reads these. `report` draws them beside the result.",
    }
    if with_job:
        path = save_job(mock.job_with_truth(), folder, comments=comments)
    else:
        path = save_data(mock.job.bands["data0"], folder)["image"]
        for band in mock.job.images[1:]:
            save_data(band, folder, prefix=f"{band.name}_")
    with writing(folder / "truth.json") as temporary:
        temporary.write_text(json.dumps(mock.summary, indent=2) + "\n")
    truth, source, header = mock.truth, mock.true_source(), grid_header(mock.job.observation.grid)
    parts = {
        "MODEL": truth.image,
        "LENSED_SOURCE": truth.lensed_source,
        "LENS_LIGHT": truth.lens_light,
        "POINT_SOURCES": truth.point_sources,
    }
    hdus = [
        fits.PrimaryHDU(header=fits.Header({"FORMAT": FORMAT_VERSION})),
        fits.ImageHDU(source.values, grid_header(source.grid), "SOURCE"),
        *(fits.ImageHDU(part, header, name) for name, part in parts.items() if part is not None),
    ]
    with writing(folder / "truth.fits") as temporary:
        fits.HDUList(hdus).writeto(temporary)
    return path
