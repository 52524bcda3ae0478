"""A small lens, and any list of masses as a model of lenstronomy."""

import pytest

from slit_hpc.model.parameters import ComponentValues


def lens_model(mass):
    module = pytest.importorskip("lenstronomy.LensModel.lens_model")
    return module.LensModel([m.profile for m in mass]), [m.values for m in mass]


def galaxy(gamma=2.1, e1=0.12):
    values = {"theta_E": 1.2, "gamma": gamma, "e1": e1, "e2": -0.05, "center_x": 0, "center_y": 0}
    return [
        ComponentValues("", "EPL", values),
        ComponentValues("", "SHEAR", {"gamma1": 0.03, "gamma2": 0.02, "ra_0": 0, "dec_0": 0}),
    ]
