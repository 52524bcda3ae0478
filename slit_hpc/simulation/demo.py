"""The built-in demo lens: a spiral galaxy behind an isothermal ellipsoid with shear."""

from dataclasses import replace
from functools import cache

import numpy as np

from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.lens import Lens
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.mock import Mock
from slit_hpc.simulation.scene import MockScene, observe

_GALAXY = {"theta_E": 1.25, "e1": 0.12, "e2": -0.06, "center_x": 0.02, "center_y": -0.01}
_SHEAR = {"gamma1": 0.02, "gamma2": 0.035}


@cache
def demo_mock() -> Mock:
    """The demo lens's job and its truth, which are the same at every call."""
    rng, camera = np.random.default_rng(1), CAMERAS["ir"]
    grid = PixelGrid.square((64, 64), camera.pixel_scale)
    scene = MockScene(
        lens=Lens(
            (ComponentValues("mass0", "SIE", _GALAXY), ComponentValues("mass1", "SHEAR", _SHEAR))
        ),
        source=galaxy("spiral", rng).placed((0.08, 0.04), radius=0.34, angle=0.6),
        snr=700.0,
        camera=camera,
        grid=grid,
        psf=camera.psf(rng, blur=0.35).astype(np.float32).astype(float),
        mask=np.hypot(*grid.coordinates()) <= 2.56,
    )
    mock = observe(scene, Recipe(), rng, {"source": "spiral", "lens": "SIE", "snr": scene.snr})
    return replace(
        mock, job=replace(mock.job, source=SourceSettings(r_pix=(2, 3)), redshifts=(0.3, 1.2))
    )


def demo_job() -> Job:
    """Make the built-in demo lens: a spiral galaxy behind an isothermal ellipsoid with shear.

    Returns:
        The lens's job. It holds the true parameters, which the report draws and no fit reads.
    """
    return demo_mock().job_with_truth()
