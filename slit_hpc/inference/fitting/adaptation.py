"""Adapting the model to one lens: its layout, and the weights of its priors."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.errors import Stalled
from slit_hpc.inference.fitting.coarse_start import coarse_source
from slit_hpc.inference.fitting.foreground import foreground
from slit_hpc.inference.likelihood.assembly import assemble
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.likelihood.galaxy_base import refitted_shape
from slit_hpc.inference.source_grid.aliasing import rays_needed
from slit_hpc.inference.source_grid.layout import Layout, frame_weight, landing_points, plan
from slit_hpc.inference.source_grid.zoom import zoom
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.positivity import clipping_damage
from slit_hpc.inversion.reweighting import WeightedFit, back_projected, reweighted_fit
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.inversion.system import Solution, Unknowns
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

MANY_PIXELS = 250_000  # fitted ones, beyond which an image is large
TIGHT = 0.01  # in ln L: the tolerance of solves whose costs are differenced

_FIRST_LOOPS = 3  # from a back-projected source; one is enough from a binned image's
_SEARCH_TOLERANCE = 0.1  # in ln L
_WORTHWHILE = 3.0  # the gain in log-evidence for which a further loop is run
_HARMFUL = 0.25  # χ² per pixel in a source's negative pixels. Real lenses' fits have under 0.15
# Their share of the signal's χ²: the ringing of a bright knot has less than the first once the mesh
# is refined, and less than the second before.
_RIPPLES, _RUNAWAY = 0.002, 0.5
_PIXELS_PER_TOLERANCE = 20_000  # a large image's picture may be off by the tolerance for so many


@dataclass(frozen=True)
class Effort:
    """How much work goes into the weights."""

    rays: int  # along a bright pixel's side, at first
    search_rays: int  # the same during the search
    settling_loops: int  # at most, before and after the mesh is refined
    last_loops: int
    placings: int  # of a galaxy's base, each under a better source
    binned_start: bool


_USUAL = Effort(
    rays=4, search_rays=2, settling_loops=10, last_loops=2, placings=3, binned_start=False
)
# In a large image each loop is dear, and the source is well sampled.
_LARGE = Effort(
    rays=1, search_rays=1, settling_loops=0, last_loops=1, placings=1, binned_start=True
)


def adapt(
    job: Job,
    exposure: Exposure,
    theta: Array,
    r_pix: float,
    *,
    searching: bool = False,
    dither: int = 0,
) -> tuple[ForwardModel, WeightedFit]:
    """The model and the penalties that suit `theta`.

    `searching` gives a quick result with a stiffer source. `dither` is as in `minimal_grid`.

    Under a lens that is far off, the source tries to fit the arcs with ripples of either sign. The
    weights then free those ripples, which grow without end and amplify every rounding error. So
    such a source is solved again, with the misfit counted as noise.
    """
    work, fit = _Task(job, exposure, r_pix, searching, dither).done(theta)
    return work.model, fit


class Relearning:
    """The penalties of each lens near a first one, on one layout and by the same number of loops.

    They are thus a smooth function of θ, and do not depend on the way that a fit took.
    """

    def __init__(self, model: ForwardModel, theta: Array, r_pix: float) -> None:
        self.model, self._task = model, _Task(model.job, model.exposure, r_pix, keep=model)
        self._work, self.first = self._task.done(theta)

    def __call__(self, theta: Array) -> WeightedFit:
        work, guess, _ = self._task.begun(theta, None if self._work.misfit is None else 1.0)
        tolerance = picture_tolerance(self.model.job, self.model.exposure)
        return work.reweight(guess, self._work.loops, tolerance)


@dataclass(frozen=True, eq=False)
class _Task:
    """The arguments of `adapt` but the lens."""

    job: Job
    exposure: Exposure
    r_pix: float
    searching: bool = False
    dither: int = 0
    keep: ForwardModel | None = None  # a model whose layout stays

    def done(self, theta: Array) -> tuple["_Adaptation", WeightedFit]:
        with suppress(Stalled):
            work, fit = self._finished(*self.begun(theta, None))
            if self.searching or not work.ripples(fit, _RIPPLES):
                return work, fit
        return self._finished(*self.begun(theta, 1.0))

    def begun(self, theta: Array, misfit: float | None) -> tuple["_Adaptation", Unknowns, int]:
        """With a first guess at the blocks, and the number of loops that it needs."""
        job, exposure, r_pix = self.job, self.exposure, self.r_pix
        light = foreground(job, exposure, theta)
        arcs = exposure.image - light.image
        effort = _LARGE if exposure.mask.sum() > MANY_PIXELS else _USUAL
        rays = effort.search_rays if self.searching else effort.rays
        if not (model := self.keep):
            layout = plan(job, exposure, theta, r_pix, arcs, rays, self.dither)
            model = ForwardModel(job, exposure, replace(layout, amplitude_priors=light.priors()))
        work = _Adaptation(model, theta, light.lens_light, effort, misfit)
        if not (source := work.system.source):
            return work, {}, _FIRST_LOOPS
        if effort.binned_start and not self.keep:
            coarse = coarse_source(model, arcs, r_pix, MANY_PIXELS // 2)
            if coarse is not None:
                return work, {source.name: coarse}, 1
        return work, {source.name: back_projected(work.system, arcs, r_pix)}, _FIRST_LOOPS

    def _finished(
        self, work: "_Adaptation", guess: Unknowns, loops: int
    ) -> tuple["_Adaptation", WeightedFit]:
        source = None if self.keep else work.system.source
        if self.searching:
            fit = work.reweight(guess, _FIRST_LOOPS, _SEARCH_TOLERANCE, searching=True)
        else:
            if source and work.model.layout.galaxy_shape:
                work.place_galaxy(guess)
            fit = work.settle(work.reweight(guess, loops))
            if source:
                fit = work.refine(fit, source.name)
            tolerance = picture_tolerance(self.job, self.exposure)
            fit = work.reweight(fit.unknowns, work.effort.last_loops, tolerance)
        if source:
            work.follow(fit, source.name)
        return work, fit


def picture_tolerance(job: Job, exposure: Exposure) -> float:
    """In ln L, for a solve whose cost is not compared with another's."""
    pixels, tolerance = int(exposure.mask.sum()), job.source.tolerance
    if pixels > MANY_PIXELS:
        return tolerance * pixels / _PIXELS_PER_TOLERANCE
    return min(tolerance, TIGHT)


class _Adaptation:
    """The model of one lens, while its layout and its weights are still being improved."""

    def __init__(
        self, model: ForwardModel, theta: Array, galaxy: Array, effort: Effort, misfit: float | None
    ) -> None:
        self.model, self.system = model, model.system(theta)
        self._theta, self._galaxy, self.effort = theta, galaxy, effort
        self._curvature: Mapping[str, Array] | None = None
        self.misfit, self.loops = misfit, 0

    def reweight(
        self,
        guess: Unknowns,
        loops: int = 1,
        tolerance: float | None = None,
        searching: bool = False,
    ) -> WeightedFit:
        """So many loops of reweighting and solving."""
        fit = reweighted_fit(
            self.system,
            guess,
            loops,
            tolerance,
            galaxy=self._galaxy,
            searching=searching,
            curvature=self._curvature,
            misfit=self.misfit,
        )
        self._curvature, self.misfit = fit.curvature, fit.misfit
        self.loops += loops
        return fit

    def place_galaxy(self, guess: Unknowns) -> None:
        """Fit the base under pixelated lens light to the image less its source."""
        for _ in range(self.effort.placings):
            fit = self.reweight(guess, _FIRST_LOOPS, searching=True)
            exposure, layout = self.model.exposure, self.model.layout
            found = assemble(self.model.at(self._theta), Solution(fit.unknowns, fit.cost, 0))
            assert layout.galaxy_shape and found.lens_light is not None
            galaxy = exposure.image - (found.model - found.lens_light)[exposure.window]
            shape = refitted_shape(exposure, layout.galaxy_shape, galaxy)
            self._lay_out(replace(layout, galaxy_shape=shape))

    def settle(self, fit: WeightedFit) -> WeightedFit:
        """More loops, for as long as they pay: a bright knot sharpens only a little in each."""
        if self.misfit is not None:  # the scores of two loops then count different noise
            loops = min(self.effort.settling_loops, _FIRST_LOOPS)
            return self.reweight(fit.unknowns, loops) if loops else fit
        for _ in range(self.effort.settling_loops):
            if self.ripples(fit, _RUNAWAY):
                raise Stalled("the source's weights ran away")
            before, fit = fit, self.reweight(fit.unknowns)
            if before.score - fit.score < _WORTHWHILE:
                break
        return fit

    def ripples(self, fit: WeightedFit, share: float) -> bool:
        """Whether the source's negative pixels matter, and hold that share of the signal."""
        signal = np.square(self.system.data).sum() / self.system.fitted_pixels
        return clipping_damage(fit.solver, self.system, fit.x) > max(_HARMFUL, share * signal)

    def refine(self, fit: WeightedFit, source: str) -> WeightedFit:
        """Suit the mesh, and then the rays, to the source found so far."""
        settings, exposure = self.model.job.source, self.model.exposure
        if settings.interpolation == "bilinear":
            mesh = zoom(fit.curvature[source], _starlet_penalty(fit, source).precision)
            self._lay_out(replace(self.model.layout, mesh=mesh))
            guess = {**fit.unknowns, source: mesh.from_grid(fit.unknowns[source])}
            fit = self.settle(self.reweight(guess))
        if settings.rays is None:
            layout, mass = self.model.layout, self.model.space.values(self._theta).mass
            variances = _starlet_penalty(fit, source).variances()
            rays = rays_needed(self.system, variances, landing_points(layout, exposure, mass))
            self._lay_out(replace(layout, rays=rays * (layout.rays > 0)))
        return fit

    def follow(self, fit: WeightedFit, source: str) -> None:
        """Let the model's arcs steer the frame. In a faint image, the data's would be noise."""
        exposure = self.model.exposure
        arcs = self.system.image(exposure, {source: fit.unknowns[source]})
        weight = frame_weight(exposure, (arcs / exposure.noise).astype(np.float32))
        self._lay_out(replace(self.model.layout, frame_weight=weight))

    def _lay_out(self, layout: Layout) -> None:
        if layout.mesh is not self.model.layout.mesh:
            self._curvature = None
        self.model = ForwardModel(self.model.job, self.model.exposure, layout)
        self.system = self.model.system(self._theta)


def _starlet_penalty(fit: WeightedFit, name: str) -> StarletPenalty:
    penalty = fit.solver.penalties[name]
    assert isinstance(penalty, StarletPenalty)
    return penalty
