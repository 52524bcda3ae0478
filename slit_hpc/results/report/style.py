"""The look that all figures share. They are drawn without pyplot, so they need no display."""

import functools
import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec

import matplotlib
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

PAGE_WIDTH = 7.1  # inches: both columns of a journal page
TRUTH = "#000000"  # the colour of the lines at a mock's true values
_SCREEN_DPI = 100  # pixels of a notebook's page to an inch of a figure
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_SETTINGS: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 200,
}

Arguments = ParamSpec("Arguments")


def styled() -> AbstractContextManager[None]:
    """Return a context with the report's style in place of the user's matplotlib settings."""
    defaults: dict[Any, Any] = {
        k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"
    }
    return matplotlib.rc_context(defaults | _SETTINGS)


class StyledFigure(Figure):
    """A matplotlib figure that keeps the report's style wherever it is later drawn or saved.

    matplotlib reads some settings only then, such as the resolution, the kind of font in a PDF and
    the look of new ticks. Changes to the figure's artists, and arguments of `savefig`, still hold.
    """

    def draw(self, renderer: RendererBase) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled():
            super().savefig(*args, **kwargs)

    def as_bytes(self, file_format: str) -> bytes:
        """Return the content of the figure's file in a format such as "png" or "pdf"."""
        self.savefig(content := io.BytesIO(), format=file_format)
        return content.getvalue()

    def for_screen(self) -> tuple[bytes, dict[str, int]]:
        """Return the figure as a PNG, and the width in screen pixels at which to show it."""
        return self.as_bytes("png"), {"width": round(self.get_figwidth() * _SCREEN_DPI)}

    _repr_png_ = for_screen  # IPython shows a plain Figure only once pyplot has drawn one


def in_style(build: Callable[Arguments, StyledFigure]) -> Callable[Arguments, StyledFigure]:
    """Decorate a function that builds a figure, so that all of its artists get the style."""

    @functools.wraps(build)
    def build_in_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> StyledFigure:
        with styled():
            figure = build(*args, **kwargs)
            for axes in figure.axes:
                # Later ticks copy the first, which matplotlib makes only when it is asked for.
                axes.xaxis.get_major_ticks(1)
                axes.yaxis.get_major_ticks(1)
        return figure

    return build_in_style


def colour(index: int) -> str:
    """Return the colour of the chain at that place in a run's list of r_pix."""
    return _COLOURS[index % len(_COLOURS)]


def r_pix_label(r_pix: float) -> str:
    """Return the words by which a legend or a title names the chain at that r_pix."""
    return rf"$r_\mathrm{{pix}}$ = {r_pix:g}"
