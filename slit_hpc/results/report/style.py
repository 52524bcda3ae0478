"""The look that all figures share. They are drawn without pyplot, so they need no display."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib

PAGE_WIDTH = 7.1  # inches: both columns of a journal page
TRUTH = "#000000"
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


def styled() -> AbstractContextManager[None]:
    """Draw and save inside this, whatever the user's matplotlibrc says."""
    defaults: dict[Any, Any] = {
        k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"
    }
    return matplotlib.rc_context(defaults | _SETTINGS)


def colour(index: int) -> str:
    """The colour of the `index`-th r_pix."""
    return _COLOURS[index % len(_COLOURS)]


def r_pix_label(r_pix: float) -> str:
    """How a legend or a title names one chain."""
    return rf"$r_\mathrm{{pix}}$ = {r_pix:g}"
