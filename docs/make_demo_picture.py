"""Draw the README's picture from a run of the demo: make_demo_picture.py RUN PICTURE.png"""

import io
import sys

from PIL import Image

from slit_hpc.api import load_results
from slit_hpc.results.report.sky_figures import draw_image_plane, draw_source_plane
from slit_hpc.results.report.sky_panel import panel_figure
from slit_hpc.results.report.style import styled

results = load_results(sys.argv[1])
with styled():
    figure, panels = panel_figure(1, 4)
    draw_image_plane(panels[:2], results)
    draw_source_plane(panels[2:], results)
    for axes in panels:
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(content := io.BytesIO(), format="png", dpi=170, bbox_inches="tight")
Image.open(content).convert("RGB").quantize(dither=Image.Dither.NONE).save(
    sys.argv[2], optimize=True
)
