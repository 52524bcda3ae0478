"""Adapting the model to one lens: its layout, and the weights of its priors."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slit_hpc.errors import Stalled
from slit_hpc.fit.coarse_start import coarse_source
from slit_hpc.fit.light.foreground import foreground
from slit_hpc.inversion.exposure import Exposures, by_source, fitted_pixels
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.positivity import clipping_damage
from slit_hpc.inversion.reweighting import WeightedFit, back_projected, reweighted_fit
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.inversion.system import Solution, Unknowns
from slit_hpc.likelihood.assembly import assemble
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.galaxy_base import refitted_shape
from slit_hpc.likelihood.source_grid.aliasing import rays_needed
from slit_hpc.likelihood.source_grid.layout import frame_weight, landing_points, plan
from slit_hpc.likelihood.source_grid.zoom import zoom
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.picture import Brightness
from slit_hpc.model.reconstruction import BandFit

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
    exposures: Exposures,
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
    tasks = [_Task(job, group, r_pix, searching, dither) for group in by_source(job, exposures)]
    done = _in_turn(tasks, lambda i, lent: tasks[i].done(theta, lent))
    if len(done) == 1:
        return done[0][0].model, done[0][1]
    layouts = {name: own for work, _ in done for name, own in work.model.layouts.items()}
    model = ForwardModel(job, exposures, {e.name: layouts[e.name] for e in exposures})
    tolerance = _SEARCH_TOLERANCE if searching else picture_tolerance(job, exposures)
    return model, _joined(model, theta, [fit for _, fit in done], tolerance)


_Done = tuple["_Adaptation", WeightedFit]


def _in_turn(
    tasks: Sequence["_Task"], do: Callable[[int, Brightness | None], _Done]
) -> list[_Done]:
    """Do each task by its index. A source that borrows structure waits for its lender's picture."""
    names = [task.exposures[0].name for task in tasks]
    lenders, done = [tasks[0].job.lender(name) for name in names], dict[str, _Done]()
    for i in sorted(range(len(tasks)), key=lambda i: bool(lenders[i])):
        work, fit = done.get(lenders[i] or "", (None, None))
        done[names[i]] = do(i, work.pictures(fit)[0].brightness if work and fit else None)
    return [done[name] for name in names]


def _joined(
    model: ForwardModel, theta: Array, fits: Sequence[WeightedFit], tolerance: float
) -> WeightedFit:
    """Each source has learnt its weights alone. The multipoles tie their solutions together."""
    if len(fits) == 1:
        return fits[0]
    penalties = {name: own for fit in fits for name, own in fit.solver.penalties.items()}
    curvature = {name: own for fit in fits for name, own in fit.curvature.items()}
    solver, x = LeastSquares(penalties, fits[0].solver.dtype), np.hstack([f.x for f in fits])
    cost, _ = solver.minimise(model.system(theta), x, tolerance * len(fits))
    return WeightedFit(solver, x, cost, curvature, None)


class Relearning:
    """The penalties of each lens near a first one, on one layout and by the same number of loops.

    They are thus a smooth function of θ, and do not depend on the way that a fit took.
    """

    def __init__(self, model: ForwardModel, theta: Array, r_pix: float) -> None:
        job, groups = model.job, by_source(model.job, model.exposures)
        parts = [ForwardModel(job, g, model.layouts) for g in groups] if groups[1:] else [model]
        self._tasks = [_Task(job, part.exposures, r_pix, keep=part) for part in parts]
        done = _in_turn(self._tasks, lambda i, lent: self._tasks[i].done(theta, lent))
        self._works, fits = zip(*done, strict=True)
        self.model, self._tolerance = model, picture_tolerance(job, model.exposures)
        self.first = _joined(model, theta, fits, self._tolerance)

    def __call__(self, theta: Array) -> WeightedFit:
        def again(i: int, lent: Brightness | None) -> _Done:
            first = self._works[i]
            work, guess, _ = self._tasks[i].begun(
                theta, None if first.misfit is None else 1.0, lent
            )
            return work, work.reweight(guess, first.loops, self._tolerance)

        fits = [fit for _, fit in _in_turn(self._tasks, again)]
        return _joined(self.model, theta, fits, self._tolerance)


@dataclass(frozen=True, eq=False)
class _Task:
    """The arguments of `adapt` but the lens, for the exposures of one source."""

    job: Job
    exposures: Exposures
    r_pix: float
    searching: bool = False
    dither: int = 0
    keep: ForwardModel | None = None  # a model whose layout stays

    def done(self, theta: Array, lent: Brightness | None) -> _Done:
        with suppress(Stalled):
            work, fit = self._finished(*self.begun(theta, None, lent))
            if self.searching or not work.ripples(fit, _RIPPLES):
                return work, fit
        return self._finished(*self.begun(theta, 1.0, lent))

    def begun(
        self, theta: Array, misfit: float | None, lent: Brightness | None
    ) -> tuple["_Adaptation", Unknowns, int]:
        """With a first guess at the blocks, and the number of loops that it needs."""
        job, exposures, r_pix = self.job, self.exposures, self.r_pix
        lights = {exposure.name: foreground(job, exposure, theta) for exposure in exposures}
        arcs = [exposure.image - lights[exposure.name].image for exposure in exposures]
        effort = _LARGE if fitted_pixels(exposures) > MANY_PIXELS else _USUAL
        rays = effort.search_rays if self.searching else effort.rays
        if not (model := self.keep):
            layouts = plan(job, exposures, theta, r_pix, arcs, rays, self.dither)
            for name, light in lights.items():
                layouts[name] = replace(layouts[name], amplitude_priors=light.priors())
            model = ForwardModel(job, exposures, layouts)
        galaxies = {name: light.lens_light for name, light in lights.items()}
        work = _Adaptation(model, theta, galaxies, effort, misfit, lent)
        if not (source := work.system.source):
            return work, {}, _FIRST_LOOPS
        if effort.binned_start and not self.keep:
            coarse = coarse_source(model, arcs[0], r_pix, MANY_PIXELS // 2)
            if coarse is not None:
                return work, {source.name: coarse}, 1
        return work, {source.name: back_projected(work.system, arcs, r_pix)}, _FIRST_LOOPS

    def _finished(self, work: "_Adaptation", guess: Unknowns, loops: int) -> _Done:
        source = None if self.keep else work.system.source
        if self.searching:
            fit = work.reweight(guess, _FIRST_LOOPS, _SEARCH_TOLERANCE, searching=True)
        else:
            if source and any(layout.galaxy_shape for layout in work.model.layouts.values()):
                work.place_galaxy(guess)
            fit = work.settle(work.reweight(guess, loops))
            if source:
                fit = work.refine(fit, source.name)
            tolerance = picture_tolerance(self.job, self.exposures)
            fit = work.reweight(fit.unknowns, work.effort.last_loops, tolerance)
        if source:
            work.follow(fit, source.name)
        return work, fit


def picture_tolerance(job: Job, exposures: Exposures) -> float:
    """In ln L, for a solve whose cost is not compared with another's."""
    pixels, tolerance = fitted_pixels(exposures), job.source.tolerance
    if pixels > MANY_PIXELS:
        return tolerance * pixels / _PIXELS_PER_TOLERANCE
    return min(tolerance, TIGHT)


class _Adaptation:
    """The model of one lens, while its layout and its weights are still being improved."""

    def __init__(
        self,
        model: ForwardModel,
        theta: Array,
        galaxies: Mapping[str, Array],
        effort: Effort,
        misfit: float | None,
        lent: Brightness | None,
    ) -> None:
        self.model, self.system = model, model.system(theta)
        self._theta, self._galaxies, self.effort = theta, galaxies, effort
        self._curvature: Mapping[str, Array] | None = None
        self.misfit, self.loops, self._lent = misfit, 0, lent

    def reweight(
        self,
        guess: Unknowns,
        loops: int = 1,
        tolerance: float | None = None,
        searching: bool = False,
    ) -> WeightedFit:
        """So many loops of reweighting and solving."""
        likenesses = {}
        if self._lent and (source := self.system.source):
            grid, mesh = self.model.at(self._theta).grids[self.system.exposure.name]
            likenesses[source.name] = self._lent(*mesh.nodes(grid))
        fit = reweighted_fit(
            self.system,
            guess,
            loops,
            tolerance,
            galaxies=self._galaxies,
            searching=searching,
            curvature=self._curvature,
            misfit=self.misfit,
            likenesses=likenesses,
        )
        self._curvature, self.misfit = fit.curvature, fit.misfit
        self.loops += loops
        return fit

    def pictures(self, fit: WeightedFit) -> list[BandFit]:
        """Of each exposure."""
        return assemble(self.model.at(self._theta), Solution(fit.unknowns, fit.cost, 0))

    def place_galaxy(self, guess: Unknowns) -> None:
        """Fit the base under pixelated lens light to the image less its source."""
        for _ in range(self.effort.placings):
            fit = self.reweight(guess, _FIRST_LOOPS, searching=True)
            shapes = {}
            for exposure, found in zip(self.model.exposures, self.pictures(fit), strict=True):
                if shape := self.model.layouts[exposure.name].galaxy_shape:
                    assert found.lens_light is not None
                    galaxy = exposure.image - (found.model - found.lens_light)[exposure.window]
                    shape = refitted_shape(exposure, shape, galaxy)
                shapes[exposure.name] = shape
            self._lay_out("galaxy_shape", shapes)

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
        settings = self.model.job.source
        if settings.interpolation == "bilinear":
            mesh = zoom(fit.curvature[source], _starlet_penalty(fit, source).precision)
            self._lay_out("mesh", dict.fromkeys(self.model.layouts, mesh))
            self._curvature = None
            guess = {**fit.unknowns, source: mesh.from_grid(fit.unknowns[source])}
            fit = self.settle(self.reweight(guess))
        if settings.rays is None:
            variances, rays = _starlet_penalty(fit, source).variances(), {}
            for exposure in self.model.exposures:
                layout = self.model.layouts[exposure.name]
                values = self.model.space.values(self._theta, exposure.name)
                nodes = landing_points(layout, exposure, values)
                needed = rays_needed(exposure, self.system.sources[0], variances, nodes)
                rays[exposure.name] = needed * (layout.rays > 0)
            self._lay_out("rays", rays)
        return fit

    def follow(self, fit: WeightedFit, source: str) -> None:
        """Let the model's arcs steer the frame. In a faint image, the data's would be noise."""
        weights = {}
        for exposure in self.model.exposures:
            arcs = self.system.image(exposure, {source: fit.unknowns[source]})
            signal = (arcs / exposure.noise).astype(np.float32)
            weights[exposure.name] = frame_weight(exposure, signal)
        self._lay_out("frame_weight", weights)

    def _lay_out(self, part: str, values: Mapping[str, Any]) -> None:
        """Give each exposure's layout a new value of that part."""
        layouts = {k: replace(v, **{part: values[k]}) for k, v in self.model.layouts.items()}
        self.model = ForwardModel(self.model.job, self.model.exposures, layouts)
        self.system = self.model.system(self._theta)


def _starlet_penalty(fit: WeightedFit, name: str) -> StarletPenalty:
    penalty = fit.solver.penalties[name]
    assert isinstance(penalty, StarletPenalty)
    return penalty
