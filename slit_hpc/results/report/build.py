"""All the files of a report."""

import io
import textwrap
from collections.abc import Iterator
from pathlib import Path

from astropy.io import fits
from matplotlib.figure import Figure

from slit_hpc.data.fits.flux_image import flux_image
from slit_hpc.model.job import Address
from slit_hpc.results.folder import check_folder, write_folder
from slit_hpc.results.report.corner import draw_corner
from slit_hpc.results.report.overview import overview
from slit_hpc.results.report.page import page
from slit_hpc.results.report.source_figure import colour_figure, coloured_bands, source_figure
from slit_hpc.results.report.style import PAGE_WIDTH, styled
from slit_hpc.results.report.traces import trace_figure
from slit_hpc.results.run_results import Results
from slit_hpc.results.source_draws import SCATTER_OMITS
from slit_hpc.results.table import as_csv, as_latex
from slit_hpc.results.verdict import judge

_SOURCE_FORMAT = 4
_MOST_IN_A_FIGURE = 10  # parameters


def write_report(results: Results, folder: str | Path | None = None) -> Path:
    """Write the page, the figures and the tables, and return the page's path."""
    folder = Path(folder or results.folder / "report")
    check_folder(folder)
    made = {
        "parameters.csv": as_csv(results.rows, results.grade).encode(),
        "parameters.tex": as_latex(
            results.rows, results.converged, results.grade, results.warnings
        ).encode(),
        "source.fits": _source_file(results),
    }
    with styled():
        for name, figure in _figures(results):
            for kind in ("png", "pdf"):
                figure.savefig(content := io.BytesIO(), format=kind)
                made[f"{name}.{kind}"] = content.getvalue()
    made["index.html"] = page(results, judge(results), made).encode(errors="replace")
    return write_folder(folder, made)[-1]


def _figures(results: Results) -> Iterator[tuple[str, Figure]]:
    for number, band in enumerate(results.job.bands.values(), start=1):
        figure = overview(results.job, results.best_fit, results.curves, band.name)
        yield f"model_{number}" if number > 1 else "model", figure
    yield "source", source_figure(results)
    if len(coloured_bands(results)) > 1:
        yield "colour", colour_figure(results)
    for number, names in enumerate(_in_groups(results.names), start=1):
        suffix = f"_{number}" if number > 1 else ""
        side = min(PAGE_WIDTH, 2.2 + len(names))
        corner = Figure((side, side))
        draw_corner(corner, results.run, names)
        yield f"corner{suffix}", corner
        yield f"traces{suffix}", trace_figure(results.run, names)


def _in_groups(names: list[str]) -> list[list[str]]:
    """Few enough parameters to read in one figure, with those of the mass kept apart."""
    if len(names) <= _MOST_IN_A_FIGURE:
        return [names]
    mass = [name for name in names if Address.of(name).group == "mass"]
    groups = []
    for family in filter(None, (mass, names[len(mass) :])):
        count = -(-len(family) // _MOST_IN_A_FIGURE)
        size = -(-len(family) // count)
        groups += [family[start : start + size] for start in range(0, len(family), size)]
    return groups


def _source_file(results: Results) -> bytes:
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
