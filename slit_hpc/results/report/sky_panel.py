"""A panel that shows a picture in arcseconds. North is up and east left, however its pixels lie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from matplotlib.transforms import Affine2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import gaussian_filter

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.results.report.style import PAGE_WIDTH, StyledFigure

BRIGHTNESS = "inferno"  # the colour map of light
CURVES = "#7FE5FF"  # the colour of critical curves and caustics
# The box behind white text, which keeps it legible on any colour map.
DARK_BOX = {"facecolor": "black", "edgecolor": "none", "alpha": 0.55, "pad": 1}

_VISIBLE_LEVEL = 0.04  # of the source's peak, above which its light is kept in view
_TITLE_POINTS = 9  # the size of a title's letters, unless a unit makes it too long
_TITLE_LETTERS_PER_INCH = 17  # at that size


@dataclass(frozen=True)
class View:
    """The square of sky that a panel shows, in arcseconds."""

    centre: tuple[float, float]
    half_side: float
    x_is_east: bool

    @classmethod
    def around(cls, points: Array, margin: float, x_is_east: bool) -> "View":
        """The smallest square that holds (n, 2) points with `margin` arcseconds to spare."""
        x, y = points.T
        centre = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
        return cls(centre, float(max(np.ptp(x), np.ptp(y))) / 2 + margin, x_is_east)


def source_view(
    source: Array, grid: PixelGrid, caustics: Sequence[Array], pixel: float, x_is_east: bool
) -> View:
    """Return the view that holds the source's visible light, and the caustics near it.

    A caustic is left out if it would more than double the view's side, and take it beyond one
    arcsecond. `pixel` is the side of an image pixel, in arcseconds.
    """
    smooth = gaussian_filter(source, pixel / grid.pixel_scale)
    points = np.stack(grid.coordinates(), axis=-1)[smooth >= _VISIBLE_LEVEL * smooth.max()]
    widest = max(2 * np.ptp(points, axis=0).max(), 1.0)
    near = [c for c in caustics if np.ptp(np.vstack([points, c]), axis=0).max() < widest]
    return View.around(np.vstack([points, *near]), 3 * pixel, x_is_east)


def panel_figure(rows: int, columns: int, headroom: float = 0.0) -> tuple[StyledFigure, list[Axes]]:
    """Make a page-wide figure of square panels, with room for a colour bar and a title over each.

    The panels are listed row by row. `headroom` is further space at the top, in inches.
    """
    left, right, below, above, gap = 0.58, 0.06, 0.42, 0.52, 0.1  # inches
    side = (PAGE_WIDTH - left - right - gap * (columns - 1)) / columns
    height = below + rows * (side + above) + gap * (rows - 1) + headroom
    figure = StyledFigure((PAGE_WIDTH, height))
    figure.subplots_adjust(
        left / PAGE_WIDTH, below / height, 1 - right / PAGE_WIDTH, 1 - (above + headroom) / height
    )
    spaces = {"wspace": gap / side, "hspace": (above + gap) / side}
    return figure, list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=spaces).flat)


def stretch(peak: float, knee: float) -> Normalize:
    """A colour scale from 0 to `peak` that is linear up to `knee`, and logarithmic above."""
    peak = peak if peak > 0 else 1.0
    return AsinhNorm(max(knee, 1e-4 * peak), vmin=0, vmax=peak)


def draw_picture(
    axes: Axes,
    pixels: Array,
    grid: PixelGrid,
    view: View,
    norm: Normalize,
    colours: str = BRIGHTNESS,
) -> AxesImage:
    """Draw every pixel where it lies on the sky."""
    to_sky = np.eye(3)
    to_sky[:2, :2], to_sky[:2, 2] = grid.matrix, grid.to_sky(0.0, 0.0)
    image = axes.imshow(pixels, cmap=colours, norm=norm, origin="lower", interpolation="nearest")
    image.set_transform(Affine2D(to_sky) + axes.transData)
    (x, y), half = view.centre, view.half_side
    leftwards = -half if view.x_is_east else half
    axes.set(xlim=(x - leftwards, x + leftwards), ylim=(y - half, y + half))
    axes.set_xlabel("$x$ [arcsec east]" if view.x_is_east else "$x$ [arcsec]")
    axes.set_ylabel("$y$ [arcsec north]" if view.x_is_east else "$y$ [arcsec]")
    axes.tick_params(direction="out", length=2)
    axes.locator_params(nbins=5)
    return image


def add_colour_bar(axes: Axes, image: AxesImage, title: str, unit: str = "") -> None:
    """Add a colour bar along the top of a panel, under the panel's title and the pixels' unit."""
    bar = axes.figure.colorbar(image, axes.inset_axes((0, 1.02, 1, 0.035)), location="top")
    if isinstance(image.norm, AsinhNorm):
        ticks = [float(f"{v:.1g}") for v in image.norm.inverse(np.array([0, 0.3, 0.6, 0.85]))]
        bar.set_ticks([tick for tick in ticks if image.norm(tick) < 0.96])
        bar.formatter = StrMethodFormatter("{x:g}")  # unlike fixed labels, this outlasts `set_cmap`
    else:
        bar.set_ticks(MaxNLocator(5, integer=True, prune="both"))
    bar.minorticks_off()
    bar.ax.tick_params(direction="out", length=2, pad=1, labelsize=7)
    bar.set_label(title)
    if unit:
        title = f"{title} [{unit}]"
        room = _TITLE_LETTERS_PER_INCH * axes.get_position().width * PAGE_WIDTH
        bar.set_label(title, fontsize=_TITLE_POINTS * min(1, room / len(title)), parse_math=False)


def dark_edge(width: float = 1.2) -> list[AbstractPathEffect]:
    """Return the outline, `width` points wide, by which a white line shows on any colour map."""
    return [withStroke(linewidth=width, foreground="black", alpha=0.55)]


def put_y_ticks_inside(axes: Axes) -> None:
    """Label the y axis just inside the panel's right edge, for a panel with no room beside it."""
    low, high = axes.get_ylim()
    margin = 0.04 * (high - low)
    axes.set(ylabel="", yticks=[y for y in axes.get_yticks() if low + margin < y < high - margin])
    axes.yaxis.tick_right()
    axes.tick_params(axis="y", direction="in", pad=-4, color="0.6", labelcolor="white")
    for label in axes.get_yticklabels():
        label.set(horizontalalignment="right", bbox=DARK_BOX)


def draw_curves(axes: Axes, curves: Sequence[Array], colour: str) -> None:
    """Draw critical curves or caustics, each an (n, 2) array, without changing the view."""
    for curve in curves:
        axes.plot(*curve.T, color=colour, linewidth=0.6, scalex=False, scaley=False)


def add_scale_bar(axes: Axes, view: View, kpc_per_arcsec: float | None = None) -> None:
    """Add a scale bar of a round length, up to a third of the panel's side."""
    longest = view.half_side * 2 / 3
    decade = 10 ** math.floor(math.log10(longest))
    length = max(n * decade for n in (1, 2, 5) if n * decade <= longest)
    text = f"{length:g}″" + (f" = {length * kpc_per_arcsec:.3g} kpc" if kpc_per_arcsec else "")
    fraction = length / (2 * view.half_side)
    options = {"color": "white", "frameon": False, "label_top": True, "size_vertical": 0.006}
    bar = AnchoredSizeBar(axes.transAxes, fraction, text, "lower left", 0.5, **options)
    (line,), (label,) = bar.size_bar.get_children(), bar.txt_label.get_children()
    line.set_path_effects(dark_edge(2))
    label.set_bbox(DARK_BOX)
    axes.add_artist(bar)
