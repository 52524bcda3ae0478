"""The figures of the report, as matplotlib figures that can be restyled and saved.

None needs a display, or changes `matplotlib.rcParams`. Each keeps its look when it is saved with
`savefig`, and shows itself in a notebook as the last value of a cell.
"""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from slit_hpc.errors import InputError
from slit_hpc.results.fit import Fit
from slit_hpc.results.report.corner import corner_figure
from slit_hpc.results.report.overview import recolour
from slit_hpc.results.report.parameter_groups import chosen_parameters
from slit_hpc.results.report.source_figure import colour_figure, coloured_bands, source_figure
from slit_hpc.results.report.traces import trace_figure
from slit_hpc.results.run_results import Results, check_results


def plot_fit(
    fit: Fit | Results, *, band: str | None = None, cmap: str | Colormap | None = None
) -> Figure:
    """Draw the data, the model and the residuals, and below them the arcs and the source.

    Args:
        fit: A best fit from `fit_lens`, or a run, whose most probable sample is then drawn.
        band: The name of one image of the job. By default every image is drawn, in two rows each.
        cmap: A matplotlib colour map or its name, for all the panels but the residuals.

    Returns:
        A figure with six panels for each image, which `figure.axes` lists row by row. Their
        `get_label()` is "data", "model", "residuals", "arcs", "lensed_light" and "source". If
        several images are drawn, each label ends with an image's name, as in "data.F814W".

    Raises:
        InputError: `fit` is neither a fit nor a run, or `band` or `cmap` is unknown.
    """
    if not isinstance(fit, Fit | Results):
        raise InputError(
            f"fit is of type {type(fit).__name__}; allowed: the Fit that `fit_lens` returns, or "
            "the Results that `sample_posterior` or `load_results` returns"
        )
    if not (cmap is None or isinstance(cmap, Colormap) or cmap in list(colormaps)):
        raise InputError(f"cmap is {cmap!r}; allowed: a matplotlib colour map, such as 'gray_r'")
    figure = fit.plot(band=band)
    if cmap is not None:
        recolour(figure, colormaps.get_cmap(cmap))
    return figure


def plot_corner(results: Results, parameters: Sequence[str] | None = None) -> Figure:
    """Draw the posterior of the sampled parameters, singly and in pairs.

    Lines show each r_pix, and filled regions show their combination. The contours hold 68% and 95%
    of the probability, and end at the bounds of the priors.

    Args:
        results: A run, from `sample_posterior` or `load_results`.
        parameters: Names from `results.names`, in the order in which to draw them. By default all
            are drawn if there are at most ten, and otherwise those of the report's first corner
            plot, which are the mass's.

    Returns:
        A figure with a triangle of panels, which `figure.axes` lists row by row.

    Raises:
        InputError: `results` is not a run, or a name is not that of a sampled parameter.
    """
    check_results(results)
    return corner_figure(results.run, chosen_parameters(results.names, parameters))


def plot_traces(results: Results, parameters: Sequence[str] | None = None) -> Figure:
    """Draw the walkers' paths against the step, with the burn-in shaded.

    Args:
        results: A run, from `sample_posterior` or `load_results`.
        parameters: Names from `results.names`. The default is that of `plot_corner`.

    Returns:
        A figure with a column for each r_pix. It has a row for each parameter, and a last row for
        the log-posterior.

    Raises:
        InputError: `results` is not a run, or a name is not that of a sampled parameter.
    """
    check_results(results)
    return trace_figure(results.run, chosen_parameters(results.names, parameters))


def plot_source(results: Results) -> Figure:
    """Draw the source's mean and scatter over draws from the posterior, with the caustics.

    The first call solves for the source `results.draws` times.

    Args:
        results: A run, from `sample_posterior` or `load_results`.

    Returns:
        A figure with a row of panels for each image, in flux per image-pixel area.

    Raises:
        InputError: `results` is not a run.
    """
    check_results(results)
    return source_figure(results)


def plot_source_colour(results: Results) -> Figure:
    """Draw the mean source in colour, with the job's first image as blue and its last as red.

    Args:
        results: A run of a job with several images, from `sample_posterior` or `load_results`.

    Returns:
        A figure with one panel, in which each image's source is scaled to the same flux.

    Raises:
        InputError: `results` is not a run, or fewer than two images show a source of their own.
    """
    check_results(results)
    if (count := len(coloured_bands(results))) < 2:
        raise InputError(
            f"a picture in colour needs two images that each show a source of their own, and the "
            f"run in {results.folder} has {count}; `plot_source` draws any run"
        )
    return colour_figure(results)
