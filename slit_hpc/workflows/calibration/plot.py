"""The picture of a calibration: z by parameter, its distribution, and the coverage."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import erf, erfinv

from slit_hpc.results.labels import symbols
from slit_hpc.results.report.style import PAGE_WIDTH, colour, r_pix_label, styled
from slit_hpc.workflows.calibration.record import Record
from slit_hpc.workflows.calibration.statistics import COMBINED, Miss, misses, selections, table
from slit_hpc.workflows.calibration.summary import METHODS

_MAX_Z = 5.0  # a larger |z| is drawn at the panel's edge


def calibration_figure(records: Sequence[Record]) -> Figure:
    """Draw one block of three panels for each method that was run."""
    methods = [method for method in METHODS if selections(records, method)]
    with styled():
        figure = Figure((PAGE_WIDTH, 5.2 * len(methods)), layout="constrained")
        blocks = figure.subfigures(len(methods), 1, squeeze=False)[:, 0]
        for block, method in zip(blocks, methods, strict=True):
            panels = block.subplot_mosaic("zz\nhc")
            _draw(panels, selections(records, method), method)
    return figure


def _draw(panels: Mapping[str, Axes], parts: Mapping[str, Sequence[Record]], method: str) -> None:
    tables = {key: table(part, method) for key, part in parts.items()}
    names = list(dict.fromkeys(name for t in tables.values() for name in t.parameters))
    for index, (key, part) in enumerate(parts.items()):
        shade = "black" if key == COMBINED else colour(index)
        label = key if key == COMBINED else r_pix_label(float(key))
        overall, failed = tables[key].overall, tables[key].failed
        label += f": rms {overall.rms_z:.2f}" if overall else ""
        label += f", {failed} failed" if failed else ""
        errors = misses(part, method)
        _scatter(panels["z"], errors, names, (index + 0.5) / len(parts) - 0.5, shade)
        _distribution(panels["h"], panels["c"], errors, shade, label)
    *_, last = tables.values()
    _frame(panels, names, f"{METHODS[method]}, $N$ = {last.fits}")


def _scatter(
    axes: Axes, errors: Sequence[Miss], names: list[str], shift: float, shade: str
) -> None:
    """Draw each fit's z as a dot, under a bar for each parameter's mean and standard deviation."""
    for position, name in enumerate(names):
        z = np.array([miss.z for miss in errors if miss.name == name])
        if z.size:
            x, inside = position + 0.7 * shift, np.abs(z) <= _MAX_Z
            axes.plot(np.full(inside.sum(), x), z[inside], ".", ms=2, color=shade, alpha=0.35)
            axes.plot(np.full((~inside).sum(), x), _MAX_Z * np.sign(z[~inside]), "x", color=shade)
            axes.errorbar(x, z.mean(), z.std(), fmt="o", ms=3, lw=1, color=shade)


def _distribution(
    histogram: Axes, coverage: Axes, errors: Sequence[Miss], shade: str, label: str
) -> None:
    z = np.array([miss.z for miss in errors])
    stated, held = np.linspace(0, 0.999, 100), np.full(100, np.nan)
    if z.size:
        bins = np.linspace(-_MAX_Z, _MAX_Z, 26).tolist()
        histogram.hist(z.clip(-_MAX_Z, _MAX_Z), bins, density=True, histtype="step", color=shade)
        held = np.mean(np.abs(z)[:, np.newaxis] < np.sqrt(2) * erfinv(stated), axis=0)
    coverage.plot(stated, held, lw=1, color=shade, label=label)


def _frame(panels: Mapping[str, Axes], names: list[str], title: str) -> None:
    for sigmas in (1, 2):
        panels["z"].axhspan(-sigmas, sigmas, color="black", alpha=0.06, lw=0)
    labels = [f"${symbol}$" for symbol in symbols(names).values()]
    panels["z"].set_xticks(range(len(names)), labels, rotation=90 if len(names) > 10 else 0)
    panels["z"].set(ylim=(-1.08 * _MAX_Z, 1.08 * _MAX_Z), ylabel="$z$", title=title)
    edges = np.linspace(-_MAX_Z, _MAX_Z, 201)
    normal = np.diff(erf(edges / np.sqrt(2))) / 2 / np.diff(edges)
    panels["h"].stairs(normal, edges, fill=True, color="0.88", zorder=0)
    panels["h"].set(xlabel=r"$z$ = (estimate $-$ truth) / $\sigma$", ylabel="density")
    panels["c"].plot([0, 1], [0, 1], color="0.8", lw=3, zorder=0)
    panels["c"].set(xlabel="stated probability", ylabel="share that holds the truth")
    panels["c"].legend(loc="upper left", fontsize=7)
