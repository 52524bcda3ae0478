"""A peak of the significance map, and the subhalo that the full fit puts there."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slit_hpc.model.settings.scan import SCAN
from slit_hpc.sampling.posterior import Posterior


class Peak(NamedTuple):
    """A peak of a linear scan, with its significance in σ and its place in arcseconds.

    `label` names the mass component that stands for it in the full fit, such as "mass2".
    """

    label: str
    significance: float
    false_alarm: float
    peak_x: float
    peak_y: float

    def fitted(self, fit: Posterior) -> dict[str, float]:
        """The subhalo's `x`, `y` and `b` in that fit, each with its `_sd`, in arcseconds."""
        errors, values = np.sqrt(fit.covariance.diagonal()), dict[str, float]()
        for name, key in ("x", "center_x"), ("y", "center_y"), ("b", "b"):
            i = list(fit.names).index(f"{self.label}.{key}")
            values |= {name: float(fit.start[i]), f"{name}_sd": float(errors[i])}
        return values

    def doubts(self, fitted: dict[str, float], theta_host: float) -> Iterator[str]:
        """Warnings for a fitted subhalo that lies far from this peak, or has hardly any mass."""
        name = "The subhalo at ({x:.2f}, {y:.2f})".format(**fitted)
        distance = math.hypot(fitted["x"] - self.peak_x, fitted["y"] - self.peak_y)
        if distance > SCAN.max_distance_from_peak * theta_host:
            yield (
                f"{name} fits better than one on the map's peak at ({self.peak_x:.2f}, "
                f"{self.peak_y:.2f}). Its significance is that peak's, and its place is less sure."
            )
        if (sigmas := fitted["b"] / fitted["b_sd"]) < SCAN.min_fitted_sigma:
            yield f"{name} is hardly needed: in the full fit, its b is {sigmas:.1f} sigma from 0."
