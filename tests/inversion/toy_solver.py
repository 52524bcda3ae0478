"""A solver in one file: ridge regression on a fixed grid, by dense algebra."""

import numpy as np

from slit_hpc.inversion.solver import Likelihood, Solver
from slit_hpc.inversion.solvers import register
from slit_hpc.inversion.system import Solution


class Ridge(Solver):
    name = "ridge"
    fixed_rays = 2

    def freeze(self, pilot, settings):
        return {"source.precision": np.array(pilot.system().exposure.image.std() ** -2)}

    def likelihood(self, arrays, settings, system):
        return RidgeLikelihood(float(arrays["source.precision"]))


class RidgeLikelihood(Likelihood):
    def __init__(self, precision):
        self.precision = precision

    def solve(self, system, theta):
        shape, data = system.source.shape, system.data.astype(float)
        units = np.eye(np.prod(shape), dtype=system.dtype).reshape(-1, *shape)
        design = np.array([system.forward({"source": unit}) for unit in units], float)
        normal = design @ design.T + self.precision * np.eye(len(design))
        source = np.linalg.solve(normal, design @ data)
        cost = data @ (data - source @ design) / 2
        return Solution({"source": source.reshape(shape).astype(system.dtype)}, cost, 1)


register(Ridge())
