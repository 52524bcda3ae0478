"""A source in pairs of components: `source_light{2i}` is a Sérsic, and the next its shapelets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.workflows.refinement.peaks import Peak

_FIRST_ORDER = 2  # the order that the shapelets start with
_MAX_DRIFT = 0.05  # how far a centre may move from its peak, as a share of the image's side


def with_pairs(job: Job, peaks: Sequence[Peak]) -> Job:
    """The job whose whole source is a Sérsic ellipse and shapelets on each peak."""
    pairs = [_pair(peak, 2 * i, job.observation.grid) for i, peak in enumerate(peaks)]
    return replace(job, source_light=tuple(component for pair in pairs for component in pair))


def orders(job: Job) -> list[int]:
    """The highest order of each pair's shapelets."""
    return [shapelets.options["n_max"] for shapelets in job.source_light[1::2]]


def with_orders(job: Job, new: Sequence[int]) -> Job:
    """The job with a new highest order for each pair's shapelets."""
    components = list(job.source_light)
    components[1::2] = [
        replace(shapelets, options={"n_max": order})
        for shapelets, order in zip(components[1::2], new, strict=True)
    ]
    return replace(job, source_light=tuple(components))


def _pair(peak: Peak, index: int, grid: PixelGrid) -> tuple[Component, Component]:
    side = max(grid.shape) * grid.pixel_scale
    sersic = {
        "R_sersic": _free(peak.radius, 0.1 * grid.pixel_scale, side / 2),
        "n_sersic": _free(1.5, 0.5, 6.0),
        "e1": _free(0.0, -0.6, 0.6),
        "e2": _free(0.0, -0.6, 0.6),
        "center_x": _free(peak.x, peak.x - _MAX_DRIFT * side, peak.x + _MAX_DRIFT * side),
        "center_y": _free(peak.y, peak.y - _MAX_DRIFT * side, peak.y + _MAX_DRIFT * side),
    }
    beta = _free(peak.radius / 2, 0.2 * grid.pixel_scale, side / 8)
    centre = {key: Tied(f"source_light{index}.{key}") for key in ("center_x", "center_y")}
    return (
        Component("SERSIC_ELLIPSE", sersic),
        Component("SHAPELETS", {"beta": beta, **centre}, {"n_max": _FIRST_ORDER}),
    )


def _free(value: float, low: float, high: float) -> Free:
    low, high = (float(f"{bound:.4g}") for bound in (low, high))
    return Free(float(np.clip(value, low, high)), low, high)
