"""The picture that lets a user judge a starter job."""

from pathlib import Path

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from slit_hpc.io.output_file import writing
from slit_hpc.workflows.starter.first_look import FirstLook


def draw_preview(look: FirstLook, path: Path, x_is_east: bool) -> None:
    """The image, and the arcs alone, under the guessed Einstein ring and the mask."""
    view = look.view
    rows, columns = np.indices([n + 1 for n in view.grid.shape]) - 0.5
    x, y = view.grid.to_sky(columns, rows)
    level = float(np.median(view.noise))
    image, arcs = (view.image - look.sky) / level, look.arcs / view.noise
    without = "Without the lens galaxy" if look.galaxy else "No lens galaxy"
    panels = (
        ("Image", image, AsinhNorm(3, -2, max(image[view.mask].max(), 5))),
        (f"{without}, over the noise", arcs, AsinhNorm(6, -3, max(np.percentile(arcs, 99.8), 5))),
    )
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for axes, (title, picture, norm) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.pcolormesh(x, y, np.ma.array(picture, mask=~view.mask), norm=norm, cmap="magma")
        marks = [
            Circle(look.centre, radius, fill=False, color=colour, linestyle=style, label=label)
            for radius, colour, style, label in (
                (look.theta_E, "deepskyblue", "--", f"Einstein radius, {look.theta_E:.2f}″"),
                (look.mask_radius, "limegreen", "-", f"fitted pixels, {look.mask_radius:.2f}″"),
            )
        ]
        core = Circle(look.centre, look.core_radius, fill=False, color="limegreen")
        for mark in (*marks, core):
            axes.add_artist(mark)
        axes.plot(*look.centre, "+", color="deepskyblue")
        axes.set(title=title, xlabel="x (″)", ylabel="y (″)", aspect="equal")
        axes.xaxis.set_inverted(x_is_east)
    figure.legend(handles=marks, loc="outside lower center", ncols=2, frameon=False)
    with writing(path, overwrite=True) as temporary:
        figure.savefig(temporary, dpi=110)
