"""Everything that is frozen, found afresh for one lens: the layout and the starlet weights."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slit_hpc.inference.fitting.coarse_start import MANY_PIXELS, coarse_source
from slit_hpc.inference.fitting.foreground import foreground
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.source_grid.aliasing import rays_needed
from slit_hpc.inference.source_grid.layout import Layout, landing_points, plan
from slit_hpc.inference.source_grid.zoom import zoom
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.least_squares import LENS_LIGHT, SOURCE
from slit_hpc.inversion.reweighting import Adapted, adapt, back_projected
from slit_hpc.inversion.starlet_prior import SEARCH_RULE, SOURCE_RULE, Rule
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

_MOST_LOOPS = 10
_WORTHWHILE = 3.0  # nats of evidence


def freeze(
    job: Job,
    exposure: Exposure,
    theta: Array,
    r_pix: float,
    *,
    keep: ForwardModel | None = None,
    quick: bool = False,
) -> tuple[ForwardModel, Adapted]:
    """The model and solver that suit `theta`.

    `keep` is a model whose layout stays. A `quick` result is good enough to search with.
    """
    light = foreground(job, exposure, theta)
    arcs = exposure.image - light.lens_light - light.point_sources
    large = exposure.mask.sum() > MANY_PIXELS  # each loop is dear, and the source well sampled
    rays = 1 if large else 2 if quick else 4
    model = keep or ForwardModel(job, exposure, plan(job, exposure, theta, r_pix, arcs, rays))
    draft = _Draft(model, theta, light.lens_light, 0 if large else _MOST_LOOPS)
    guess, coarse = {LENS_LIGHT: np.zeros(exposure.shape)}, None
    if SOURCE in model.scales:
        coarse = coarse_source(model, arcs, r_pix) if large and not keep else None
        guess[SOURCE] = back_projected(draft.problem, arcs, r_pix) if coarse is None else coarse
    if quick:
        return model, draft.reweight(guess, 3, 0.1, SEARCH_RULE)
    adapted = draft.settle(draft.reweight(guess, 3 if coarse is None else 1))
    if SOURCE in model.scales and keep is None:
        adapted = draft.refine(adapted)
    return draft.model, draft.reweight(adapted.planes, 1 if large else 2, picture_tolerance(job))


def picture_tolerance(job: Job) -> float:
    """In nats, for a solve whose cost is not compared with another's."""
    pixels, tolerance = int(job.observation.mask.sum()), job.source.tolerance
    return tolerance * pixels / 20_000 if pixels > MANY_PIXELS else min(tolerance, 0.01)


class _Draft:
    """The model of one lens, while its layout and its weights are still being improved."""

    def __init__(self, model: ForwardModel, theta: Array, galaxy: Array, most_loops: int) -> None:
        self.model, self.problem = model, model.problem(theta)
        self._theta, self._galaxy, self._most_loops = theta, galaxy, most_loops
        self._curvature: Mapping[str, Array] | None = None

    def reweight(
        self,
        planes: Mapping[str, Array],
        loops: int = 1,
        tolerance: float | None = None,
        rule: Rule = SOURCE_RULE,
    ) -> Adapted:
        """So many loops of reweighting and solving."""
        adapted = adapt(
            self.problem,
            planes,
            loops,
            tolerance,
            scales=self.model.scales,
            galaxy=self._galaxy,
            source_rule=rule,
            curvature=self._curvature,
        )
        self._curvature = adapted.curvature
        return adapted

    def settle(self, adapted: Adapted) -> Adapted:
        """More loops, for as long as they pay: a bright knot sharpens only a little in each."""
        for _ in range(self._most_loops):
            before, adapted = adapted, self.reweight(adapted.planes)
            if before.score - adapted.score < _WORTHWHILE:
                break
        return adapted

    def refine(self, adapted: Adapted) -> Adapted:
        """Suit the mesh, and then the rays, to the source found so far."""
        job, exposure = self.model.job, self.model.exposure
        if job.source.interpolation == "bilinear":
            mesh, planes = zoom(adapted), adapted.planes
            self._lay_out(replace(self.model.layout, mesh=mesh))
            adapted = self.settle(self.reweight({**planes, SOURCE: mesh.from_grid(planes[SOURCE])}))
        if job.source.rays is None:
            mass = self.model.space.values(self._theta).mass
            nodes = landing_points(self.model.layout, exposure, mass)
            rays = rays_needed(self.problem, adapted, nodes) * (self.model.layout.rays > 0)
            self._lay_out(replace(self.model.layout, rays=rays))
        return adapted

    def _lay_out(self, layout: Layout) -> None:
        if layout.mesh is not self.model.layout.mesh:
            self._curvature = None
        self.model = ForwardModel(self.model.job, self.model.exposure, layout)
        self.problem = self.model.problem(self._theta)
