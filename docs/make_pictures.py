"""Redraw the manual's pictures, all of which show our own mocks.

Run `make demo` first, and then `python docs/make_pictures.py`. Most pictures are small copies of
the demo's figures. The crowded preview and the scan for subhaloes are computed here, in a minute.
"""

import argparse
import io
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import slit_hpc
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.scene import MockScene, observe

DOCS = Path(__file__).resolve().parent
WIDTH = 1000  # pixels
COLOURS = 128  # a palette keeps each file under 150 kB

FROM_THE_DEMO = {
    "demo.png": "job_fit.png",
    "pictures/source.png": "report/source.png",
}


def save_small_copy(original: Path | io.BytesIO, name: str) -> None:
    picture = Image.open(original).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=5)
    picture.save(DOCS / name, optimize=True)


def lens_with_subhalo() -> Job:
    """Return the job of a mock ring, whose model lacks the subhalo that lies on the ring."""
    rng, camera = np.random.default_rng(1), CAMERAS["ir"]
    grid = PixelGrid.square((52, 52), camera.pixel_scale)
    main = {"theta_E": 1.1, "e1": 0.08, "e2": -0.04, "center_x": 0.0, "center_y": 0.0}
    clump = {"theta_E": 0.025, "center_x": 0.75, "center_y": 0.85}
    masses = (ComponentValues("mass0", "SIE", main), ComponentValues("mass1", "SIS", clump))
    scene = MockScene(
        lens=slit_hpc.Lens(masses),
        source=galaxy("spiral", rng).placed((0.05, 0.03), radius=0.25, angle=0.6),
        snr=700.0,
        camera=camera,
        grid=grid,
        psf=camera.psf(rng, blur=0.35),
        mask=np.ones(grid.shape, bool),
    )
    data = observe(scene, Recipe(), rng, {}).job.observation
    options = {"pixel_scale": camera.pixel_scale, "z_lens": 0.3, "z_source": 1.2}
    return slit_hpc.find_lens(data.image, data.psf, noise_map=data.noise, **options)


def crowded_preview() -> io.BytesIO:
    """Return the preview of a mock with several galaxies."""
    picture = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder:
        slit_hpc.simulate_lens(seed=10, crowded=True, out=folder)
        image, psf, noise = (Path(folder, f"{name}.fits") for name in ("image", "psf", "noise"))
        slit_hpc.preview_lens(image, psf, noise_map=noise).plot().savefig(picture, format="png")
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demo", nargs="?", type=Path, default=DOCS.parent / "runs/demo_lens")
    demo = parser.parse_args().demo
    for name, original in FROM_THE_DEMO.items():
        save_small_copy(demo / original, name)
    save_small_copy(crowded_preview(), "pictures/preview.png")
    scan = io.BytesIO()
    slit_hpc.scan_subhaloes(lens_with_subhalo(), r_pix=2).plot().savefig(scan, format="png")
    save_small_copy(scan, "pictures/scan.png")


if __name__ == "__main__":
    main()
