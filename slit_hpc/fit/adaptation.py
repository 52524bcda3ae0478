"""Adapting the model to one lens: the source's grid, mesh and rays, and its prior's weights.

Solving and reweighting in turn frees the few starlet coefficients that the data ask for, and drives
the others towards zero. This is iteratively reweighted least squares for a sparse prior. It starts
from the back-projected image.
"""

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
from slit_hpc.likelihood.galaxy_base import base_in
from slit_hpc.likelihood.source_grid.aliasing import rays_needed
from slit_hpc.likelihood.source_grid.layout import frame_weight, landing_points, plan
from slit_hpc.likelihood.source_grid.zoom import zoom
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.picture import Brightness
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.model.settings.fit import FIT

MANY_PIXELS = 250_000  # an image with more fitted pixels counts as large, and gets less effort
TIGHT = 0.01  # in ln L: the tolerance of solves whose costs are differenced

_FIRST_LOOPS = 3  # of reweighting from a back-projected source; a binned image's source needs one
_SEARCH_TOLERANCE = 0.1  # in ln L: the tolerance of solves during the search
# The χ² per fitted pixel that a source's negative pixels must be worth to matter. Fits of real
# lenses have under 0.15.
_HARMFUL_NEGATIVE_CHI2 = 0.25
# The share of the signal's χ² in negative pixels that marks a lens as far off. The ringing of a
# bright knot has less, once the mesh is refined.
_RIPPLE_SHARE = 0.002
_RUNAWAY_SHARE = 0.5  # the share that marks such a lens before the mesh is refined
# A large image's picture may be off by the job's tolerance for every so many pixels.
_PIXELS_PER_TOLERANCE = 20_000


@dataclass(frozen=True)
class Effort:
    """How much work goes into the layout and the weights."""

    rays: int  # along a bright pixel's side, at first
    search_rays: int  # along a bright pixel's side, during the search
    settling_loops: int  # the most loops of reweighting, before and again after the mesh is refined
    last_loops: int  # of reweighting, on the final layout
    binned_start: bool  # whether the first source comes from a binned copy of the image


_USUAL = Effort(rays=4, search_rays=2, settling_loops=10, last_loops=2, binned_start=False)
# In a large image each loop is slow, and the source is well sampled.
_LARGE = Effort(rays=1, search_rays=1, settling_loops=0, last_loops=1, binned_start=True)


def adapt(
    job: Job,
    exposures: Exposures,
    theta: Array,
    r_pix: float,
    *,
    searching: bool = False,
    dither: int = 0,
) -> tuple[ForwardModel, WeightedFit]:
    """The forward model and the weighted fit that suit the lens `theta`.

    `searching` gives a quick result with a stiffer source. `dither` shifts the source grid, as in
    `minimal_grid`.

    Under a lens that is far off, the source tries to fit the arcs with ripples of either sign. The
    weights then free those ripples, which grow without end and amplify every rounding error. So
    such a source is solved again, with the misfit counted as noise. That keeps a reconstruction
    steady at any lens.
    """
    tasks = [_Task(job, group, r_pix, searching, dither) for group in by_source(job, exposures)]
    run = _in_turn(tasks, lambda i, lent: tasks[i].run(theta, lent))
    if len(run) == 1:
        return run[0][0].model, run[0][1]
    layouts = {
        name: layout for adaptation, _ in run for name, layout in adaptation.model.layouts.items()
    }
    model = ForwardModel(job, exposures, {e.name: layouts[e.name] for e in exposures})
    tolerance = _SEARCH_TOLERANCE if searching else picture_tolerance(job, exposures)
    return model, _joined(model, theta, [fit for _, fit in run], tolerance)


_Adapted = tuple["_Adaptation", WeightedFit]


def _in_turn(
    tasks: Sequence["_Task"], do: Callable[[int, Brightness | None], _Adapted]
) -> list[_Adapted]:
    """Call `do` with each task's index, and return the results in the tasks' order.

    A source that borrows structure from another band waits for that band's source, whose brightness
    is then the second argument of `do`.
    """
    names = [task.exposures[0].name for task in tasks]
    lenders, run = [tasks[0].job.lender(name) for name in names], dict[str, _Adapted]()
    for i in sorted(range(len(tasks)), key=lambda i: bool(lenders[i])):
        adaptation, fit = run.get(lenders[i] or "", (None, None))
        run[names[i]] = do(
            i, adaptation.pictures(fit)[0].brightness if adaptation and fit else None
        )
    return [run[name] for name in names]


def _joined(
    model: ForwardModel, theta: Array, fits: Sequence[WeightedFit], tolerance: float
) -> WeightedFit:
    """One fit of all the sources, each of which has learnt its weights alone.

    Shared multipoles tie their solutions together, so they are solved once more as a whole.
    """
    if len(fits) == 1:
        return fits[0]
    penalties = {name: penalty for fit in fits for name, penalty in fit.solver.penalties.items()}
    curvature = {name: block for fit in fits for name, block in fit.curvature.items()}
    solver, x = LeastSquares(penalties, fits[0].solver.dtype), np.hstack([f.x for f in fits])
    cost, _ = solver.minimise(model.system(theta), x, tolerance * len(fits))
    return WeightedFit(solver, x, cost, curvature, None)


class Relearning:
    """Learns the weights anew at lenses near a first one. Calling it with θ gives that fit.

    Every lens gets the same layout and the same number of loops. The weights are thus a smooth
    function of θ, and do not depend on the path that a fit took. `first` is the fit at the first
    lens.
    """

    def __init__(self, model: ForwardModel, theta: Array, r_pix: float) -> None:
        job, groups = model.job, by_source(model.job, model.exposures)
        parts = [ForwardModel(job, g, model.layouts) for g in groups] if groups[1:] else [model]
        self._tasks = [_Task(job, part.exposures, r_pix, keep=part) for part in parts]
        run = _in_turn(self._tasks, lambda i, lent: self._tasks[i].run(theta, lent))
        self._adaptations, fits = zip(*run, strict=True)
        self.model, self._tolerance = model, picture_tolerance(job, model.exposures)
        self.first = _joined(model, theta, fits, self._tolerance)

    def __call__(self, theta: Array) -> WeightedFit:
        def again(i: int, lent: Brightness | None) -> _Adapted:
            first = self._adaptations[i]
            adaptation, guess, _ = self._tasks[i].begin(
                theta, None if first.misfit is None else 1.0, lent
            )
            return adaptation, adaptation.reweight(guess, first.loops, self._tolerance)

        fits = [fit for _, fit in _in_turn(self._tasks, again)]
        return _joined(self.model, theta, fits, self._tolerance)


@dataclass(frozen=True, eq=False)
class _Task:
    """The adaptation of one source to any lens, with the other arguments of `adapt` fixed."""

    job: Job
    exposures: Exposures
    r_pix: float
    searching: bool = False
    dither: int = 0
    keep: ForwardModel | None = None  # a model whose layout is to stay as it is

    def run(self, theta: Array, lent: Brightness | None) -> _Adapted:
        """Adapt to `theta`. If the source ripples, start again with the misfit counted as noise."""
        with suppress(Stalled):
            adaptation, fit = self._finish(*self.begin(theta, None, lent))
            if self.searching or not adaptation.ripples(fit, _RIPPLE_SHARE):
                return adaptation, fit
        return self._finish(*self.begin(theta, 1.0, lent))

    def begin(
        self, theta: Array, misfit: float | None, lent: Brightness | None
    ) -> tuple["_Adaptation", Unknowns, int]:
        """A new adaptation, a first guess at the source, and the loops that this guess needs.

        `misfit` is the χ²_ν that counts as noise at first, or None to trust the noise map. `lent`
        is the source of another band, whose structure this one borrows.
        """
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
        galaxies = {e.name: lights[e.name].lens_light + base_in(e) for e in exposures}
        adaptation = _Adaptation(model, theta, galaxies, effort, misfit, lent)
        if not (source := adaptation.system.source):
            return adaptation, {}, _FIRST_LOOPS
        if effort.binned_start and not self.keep:
            coarse = coarse_source(model, arcs[0], r_pix, MANY_PIXELS // 2)
            if coarse is not None:
                return adaptation, {source.name: coarse}, 1
        return (
            adaptation,
            {source.name: back_projected(adaptation.system, arcs, r_pix)},
            _FIRST_LOOPS,
        )

    def _finish(self, adaptation: "_Adaptation", guess: Unknowns, loops: int) -> _Adapted:
        """Take an adaptation from its first guess to its final layout and weights."""
        source = None if self.keep else adaptation.system.source
        if self.searching:
            fit = adaptation.reweight(guess, _FIRST_LOOPS, _SEARCH_TOLERANCE, searching=True)
        else:
            fit = adaptation.settle(adaptation.reweight(guess, loops))
            if source:
                fit = adaptation.refine(fit, source.name)
            tolerance = picture_tolerance(self.job, self.exposures)
            fit = adaptation.reweight(fit.unknowns, adaptation.effort.last_loops, tolerance)
        if source:
            adaptation.follow(fit, source.name)
        return adaptation, fit


def picture_tolerance(job: Job, exposures: Exposures) -> float:
    """The tolerance in ln L of a solve whose cost is not compared with another's."""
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
        """The fit after `loops` rounds of reweighting and solving, from the pixels `guess`."""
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
        """The source, the model and the residuals of each exposure under that fit."""
        return assemble(self.model.at(self._theta), Solution(fit.unknowns, fit.cost, 0))

    def settle(self, fit: WeightedFit) -> WeightedFit:
        """Reweight for as long as the evidence gains: a bright knot sharpens a little per loop."""
        if self.misfit is not None:  # the scores of two loops then count different noise
            loops = min(self.effort.settling_loops, _FIRST_LOOPS)
            return self.reweight(fit.unknowns, loops) if loops else fit
        for _ in range(self.effort.settling_loops):
            if self.ripples(fit, _RUNAWAY_SHARE):
                raise Stalled("the source's weights ran away")
            before, fit = fit, self.reweight(fit.unknowns)
            if before.score - fit.score < FIT.reweighting_gain:
                break
        return fit

    def ripples(self, fit: WeightedFit, share: float) -> bool:
        """Whether the source's negative pixels matter, and hold over `share` of the signal's χ²."""
        signal = np.square(self.system.data).sum() / self.system.fitted_pixels
        return clipping_damage(fit.solver, self.system, fit.x) > max(
            _HARMFUL_NEGATIVE_CHI2, share * signal
        )

    def refine(self, fit: WeightedFit, source: str) -> WeightedFit:
        """Suit the mesh, and then the rays, to the source found so far."""
        settings = self.model.job.source
        if settings.interpolation == "bilinear":
            mesh = zoom(fit.curvature[source], _starlet_penalty(fit, source).overall_precision)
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
        """Weight the moving frame by the model's arcs, as a faint image's own would be noise."""
        weights = {}
        for exposure in self.model.exposures:
            arcs = self.system.image(exposure, {source: fit.unknowns[source]})
            signal = (arcs / exposure.noise).astype(np.float32)
            weights[exposure.name] = frame_weight(exposure, signal)
        self._lay_out("frame_weight", weights)

    def _lay_out(self, part: str, values: Mapping[str, Any]) -> None:
        """Set the field `part` of each exposure's layout, and rebuild the model."""
        layouts = {k: replace(v, **{part: values[k]}) for k, v in self.model.layouts.items()}
        self.model = ForwardModel(self.model.job, self.model.exposures, layouts)
        self.system = self.model.system(self._theta)


def _starlet_penalty(fit: WeightedFit, name: str) -> StarletPenalty:
    penalty = fit.solver.penalties[name]
    assert isinstance(penalty, StarletPenalty)
    return penalty
