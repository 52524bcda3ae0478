"""A peak of the map, and what the full fit makes of it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slit_hpc.sampling.posterior import Posterior

_MOVED = 0.3  # θ_E from its peak, beyond which a subhalo's place gets a warning
_NEEDED = 2.0  # σ of its b, below which its existence does


class Peak(NamedTuple):
    """Of a linear scan, with the label of the mass that stands for it in the full fit."""

    label: str
    significance: float
    false_alarm: float
    peak_x: float
    peak_y: float

    def fitted(self, fit: Posterior) -> dict[str, float]:
        """`x`, `y` and `b` of its subhalo, each with its error."""
        errors, found = np.sqrt(fit.covariance.diagonal()), dict[str, float]()
        for name, key in ("x", "center_x"), ("y", "center_y"), ("b", "b"):
            i = list(fit.names).index(f"{self.label}.{key}")
            found |= {name: float(fit.start[i]), f"{name}_sd": float(errors[i])}
        return found

    def doubts(self, fitted: dict[str, float], theta_host: float) -> Iterator[str]:
        """Where the full fit does not bear it out."""
        name = "The subhalo at ({x:.2f}, {y:.2f})".format(**fitted)
        if math.hypot(fitted["x"] - self.peak_x, fitted["y"] - self.peak_y) > _MOVED * theta_host:
            yield (
                f"{name} fits better than one on the map's peak at ({self.peak_x:.2f}, "
                f"{self.peak_y:.2f}). Its significance is that peak's, and its place is less sure."
            )
        if (sigmas := fitted["b"] / fitted["b_sd"]) < _NEEDED:
            yield f"{name} is hardly needed: in the full fit, its b is {sigmas:.1f} sigma from 0."
