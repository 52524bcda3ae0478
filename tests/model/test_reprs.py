"""Every value of the model prints as a few lines that say what it is."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from slit_hpc.model.band import Band, BandSettings, Origin
from slit_hpc.model.chain import Chain, Trace
from slit_hpc.model.components import Component, Free
from slit_hpc.model.diagnostics import JointDiagnostics
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import EffectivePsf, Observation, PsfError
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.model.reconstruction import BandFit, FittedMultipoles, Reconstruction

GRID, ONES = PixelGrid.square((20, 30), 0.05, (0.5, 0.0)), np.ones((20, 30))
PIXELS = "30 x 20 pixels of 0.05 arcsec"
OBSERVATION = Observation(GRID, ONES, ONES, np.indices(GRID.shape)[0] > 1, np.ones((1, 1)))
SIS = Component("SIS", {"theta_E": Free(1, 0, 2), "center_x": Free(0, -1, 1), "center_y": 0.0})
JOB = Job((Band(OBSERVATION),), (SIS,), lens_light=(Component("UNIFORM"),))
TRACE = Trace(np.zeros((50, 8, 2)), np.zeros((50, 8)), np.zeros(50), np.zeros(8), ())
FIT = BandFit(ONES, GRID, ONES, ONES, 1.25, ONES)


def test_a_job_gives_its_images_its_model_and_its_resolutions():
    assert repr(JOB) == (
        "<Job: 2 free parameters, reweighted solver, r_pix 2, 3, 4, 5\n"
        f"  image: {PIXELS}, 540 fitted\n"
        "  model: mass0 SIS, lens_light0 UNIFORM>"
    )
    bands = [Band(OBSERVATION, settings=BandSettings(name)) for name in ("blue", "red")]
    lines = repr(JOB.with_bands(bands)).splitlines()
    assert lines[1:3] == [f"  {name}: {PIXELS}, 540 fitted" for name in ("blue", "red")]


@pytest.mark.parametrize(
    ("value", "fact"),
    [
        (GRID, f"{PIXELS}, centred on (0.5, 0)"),
        (Picture(ONES, GRID), PIXELS),
        (OBSERVATION, f"{PIXELS}, 540 fitted"),
        (EffectivePsf(np.ones((17, 25))), "7 x 5 pixels"),
        (PsfError(stars=np.ones((3, 9, 9)), variance=ONES), "0.02, 3 stars, a variance map"),
        (Band(OBSERVATION, settings=BandSettings("F814W")), f"F814W: {PIXELS}"),
        (Origin({"image": "/data/lens.fits"}, notes=("long " * 99,)), " lens.fits"),
        (Origin(), "arrays"),
        (SIS, "SIS, free: theta_E, center_x>"),
        (ParameterSpace(JOB), "mass0.theta_E, mass0.center_x"),
        (TRACE, "50 steps of 8 walkers"),
        (Chain(Path("a/b.h5"), JOB, 3.0, 0, "", {}, ONES, ONES, {}, TRACE), "b.h5: r_pix 3, 50"),
        (JointDiagnostics(1.2, 80, 9, 1, 0.1, 1.01, 540, 3, 0, 0, 0), "arcs 80.0 sigma"),
        (QuasarFit(ONES, ONES, np.array([3.0, 1.5]), ONES, ONES, ONES, ONES), "fluxes 3, 1.5"),
        (FittedMultipoles((ComponentValues("", "", {"m": 4}),), Picture(ONES, GRID)), "orders 4"),
        (FIT, f"chi2_nu = 1.2500, source on {PIXELS}"),
        (Reconstruction.of({"a": FIT, "b": replace(FIT, chi2_nu=0.75)}), "1.0000 (a 1.2500, b 0.7"),
    ],
    ids=lambda value: "" if isinstance(value, str) else type(value).__name__,
)
def test_a_value_prints_as_one_informative_line(value, fact):
    text = repr(value)
    assert text.startswith(f"<{type(value).__name__}") and fact in text
    assert len(text) < 130 and "\n" not in text
