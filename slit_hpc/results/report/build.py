"""Making and writing all the files of a run's report."""

import io
import textwrap
from collections.abc import Iterator
from pathlib import Path

from astropy.io import fits

from slit_hpc.data.fits.flux_image import flux_image
from slit_hpc.results.folder import check_folder, write_folder
from slit_hpc.results.report.corner import corner_figure
from slit_hpc.results.report.page import page
from slit_hpc.results.report.parameter_groups import parameter_groups
from slit_hpc.results.report.source_figure import colour_figure, coloured_bands, source_figure
from slit_hpc.results.report.style import StyledFigure
from slit_hpc.results.report.traces import trace_figure
from slit_hpc.results.run_results import Results
from slit_hpc.results.source_draws import SCATTER_OMITS
from slit_hpc.results.table import as_csv, as_latex

_SOURCE_FORMAT = 4  # the version of the layout of source.fits


def write_report(results: Results, folder: str | Path | None = None) -> Path:
    """Write the page, the figures and the tables, and return the page's path."""
    folder = Path(folder or results.folder / "report")
    check_folder(folder)
    files = {
        "parameters.csv": as_csv(results.rows, results.grade).encode(),
        "parameters.tex": as_latex(
            results.rows, results.converged, results.grade, results.warnings
        ).encode(),
        "source.fits": _source_file(results),
    }
    for name, figure in _figures(results):
        files |= {f"{name}.{kind}": figure.as_bytes(kind) for kind in ("png", "pdf")}
    files["index.html"] = page(results, files).encode(errors="replace")
    return write_folder(folder, files)[-1]


def _figures(results: Results) -> Iterator[tuple[str, StyledFigure]]:
    """Yield each figure of the report, after the name of its files."""
    for number, band in enumerate(results.job.bands.values(), start=1):
        yield _numbered("model", number), results.plot(band=band.name or None)
    yield "source", source_figure(results)
    if len(coloured_bands(results)) > 1:
        yield "colour", colour_figure(results)
    for number, names in enumerate(parameter_groups(results.names), start=1):
        yield _numbered("corner", number), corner_figure(results.run, names)
        yield _numbered("traces", number), trace_figure(results.run, names)


def _numbered(name: str, number: int) -> str:
    return f"{name}_{number}" if number > 1 else name


def _source_file(results: Results) -> bytes:
    """Return the content of source.fits, which has the source's mean and scatter in each image."""
    job, primary = results.job, fits.PrimaryHDU()
    primary.header["FORMAT"] = _SOURCE_FORMAT, "version of this layout"
    primary.header["GRADE"] = results.grade, "of the fit"
    primary.header["NDRAWS"] = len(results.source.magnification), "posterior draws"
    for line in textwrap.wrap(SCATTER_OMITS, 70):
        primary.header.add_comment(line)
    hdus = fits.HDUList([primary])
    for number, band in enumerate(job.bands.values(), start=1):
        source = results.sources[band.name]
        for name, pixels in ("MEAN", source.mean), ("SCATTER", source.scatter):
            hdus.append(hdu := flux_image(name, pixels, source.grid, band, job.origin.anchor))
            hdu.header.update({"EXTVER": number, "BAND": band.name} if band.name else {})
    hdus.writeto(content := io.BytesIO())
    return content.getvalue()
