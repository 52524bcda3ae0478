"""What an error of the PSF, or a multipole of the mass, would add to the lensed light.

Both are small, so the image is linear in their amplitudes. The image of each at 1σ of its prior is
a pattern. Patterns are drawn with the pilot's source, and are marginalised as part of the noise, so
a proposal has no more unknowns than without them. An amplitude changes ½ ln det M too, and a slope
b of that term moves the mean of the amplitude's unit prior to -b.

The multipoles belong to the one mass. So where there are several bands, or a quasar whose images
they move, their amplitudes are shared by all of those.

A blurrier source mimics most of a wider PSF. That part is taken out of the PSF's patterns, or the
prior's liking for a smooth source would pass for a measurement of the PSF. The fit therefore allows
for the PSF's error, but does not measure the PSF.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from slit_hpc.inversion.determinant import DRAWS, Determinant
from slit_hpc.inversion.exposure import MEAN, Exposure, Exposures, SharedPatterns
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.likelihood.forward import ForwardModel, LinearModel
from slit_hpc.likelihood.image_model import Traced
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address
from slit_hpc.model.job import Job
from slit_hpc.model.settings.fit import FIT
from slit_hpc.operators.psf import Convolution
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipole_terms import MULTIPOLES, multipole_terms
from slit_hpc.profiles.point_spread import PointPainter, PointSpread
from slit_hpc.profiles.points import point_positions
from slit_hpc.profiles.psf_modes import psf_modes
from slit_hpc.profiles.registry import lookup

PSF = "psf"

_MIMIC_TOLERANCE = 0.05  # in ln L, of the solve for what the source can mimic
_MULTIPOLE_STEP = 0.1  # of a multipole's rms, for central differences


def has_systematics(job: Job, exposures: Exposures) -> bool:
    """Whether the job marginalises multipoles, or an error of any exposure's PSF."""
    return bool(job.multipoles or any(exposure.observation.psf_error for exposure in exposures))


def with_systematics(
    exposures: Exposures,
    model: ForwardModel,
    theta: Array,
    solver: LeastSquares,
    x: Array,
    draws: int = DRAWS,
) -> Exposures:
    """The exposures with the patterns that the job asks for, given the solved pixels `x` at θ.

    `draws` is the number of random draws that estimate the determinant's slopes.
    """
    job = model.job
    if not has_systematics(job, exposures):
        return exposures
    fit = _Fit(ForwardModel(job, exposures, model.layouts), theta, solver, x, draws)
    lights = [_LensedLight(fit, exposure) for exposure in exposures]
    multipoles: list[list[tuple[Array, float]]] = [[] for _ in exposures]
    lens = Lens.at(model.space, theta)
    for multipole in zip(
        *(multipole_terms(job, lens, s * _MULTIPOLE_STEP) for s in (1, -1)), strict=True
    ):
        high, low = (fit.model.at(theta, term) for term in multipole)
        for light, patterns in zip(lights, multipoles, strict=True):
            patterns.append(light.change_between(high, low, 2 * _MULTIPOLE_STEP))
    if not (multipoles[0] and (job.is_multiband or fit.model.astrometry)):
        return tuple(
            light.marginalising(patterns)
            for light, patterns in zip(lights, multipoles, strict=True)
        )
    mean = -np.sum([[slope for _, slope in patterns] for patterns in multipoles], axis=0)
    return tuple(
        light.marginalising(
            [], SharedPatterns(np.array([image for image, _ in patterns], np.float32), mean)
        )
        for light, patterns in zip(lights, multipoles, strict=True)
    )


def shift_of_priors(state: PilotState) -> float:
    """½ b², summed over all the patterns, where b is the determinant's slope in each amplitude.

    The likelihood centres the prior of an amplitude c on -b. The logarithm of the true term, exp(-b
    c) times a unit prior about 0, exceeds that prior's by this constant.
    """
    slopes = [shared.mean for shared in state.shared.values()][:1]  # alike in every band
    for stacks in state.systematics.values():
        if patterns := [stack.reshape(len(stack), -1) for k, stack in stacks.items() if k != MEAN]:
            columns = np.concatenate(patterns, dtype=float).T
            slopes.append(np.linalg.lstsq(columns, stacks[MEAN].ravel(), rcond=1e-6)[0])
    return sum(float(slope @ slope) for slope in slopes) / 2


class _Fit:
    """A solution at one lens, with the draws u ~ N(0, M⁻¹) that estimate its determinant.

    A is the whitened forward operator and Q the prior's precision, so that M = AᵀA + Q. The slope
    of ½ ln det M is that of ½ ⟨‖A u‖²⟩.
    """

    def __init__(
        self, model: ForwardModel, theta: Array, solver: LeastSquares, x: Array, draws: int
    ) -> None:
        self.model, self.at, self.solver, self.x = model, model.at(theta), solver, x
        system = self.at.system
        self.draws = list(Determinant(solver, system, draws).draws) if system.sources else []

    def solved(self, pull: Array) -> Array:
        """The solution x of M x = `pull`."""
        x = np.zeros_like(pull)
        self.solver.add_step(self.at.system, x, pull, _MIMIC_TOLERANCE)
        return x

    @cached_property
    def pulls(self) -> list[list[Array]]:
        """By draw u and by exposure, the gradient of ½ ⟨‖A u‖²⟩ in the pixels of u's image."""
        return self._pulls(self.draws)

    @cached_property
    def unmimicked_pulls(self) -> list[list[Array]]:
        """Gradients like `pulls`, for the part of A u that the source cannot mimic: A M⁻¹ Q u."""
        return self._pulls([self.solved(self.solver.penalty(u)) for u in self.draws])

    def _pulls(self, draws: list[Array]) -> list[list[Array]]:
        system = self.at.system
        whites = (system.forward(self.solver.split(u)) for u in draws)
        return [[image / len(draws) for image in system.whiten_adjoint(w)] for w in whites]


class _LensedLight:
    """Draws the patterns of one exposure's lensed light: its source and its point images.

    The lens galaxy is left out. It has other colours, and so another PSF, which its own departures
    cover. Each pattern comes with the slope of ½ ln det M in its amplitude.
    """

    def __init__(self, fit: _Fit, exposure: Exposure) -> None:
        self._fit, self._exposure, system = fit, exposure, fit.at.system
        self._traced, self._index = fit.at.images[exposure.name], system.exposures.index(exposure)
        self._rays = fit.model.images[exposure.name].rays
        image = system.image(exposure, fit.solver.split(fit.x))
        self._amplitudes, self._source = (
            self._traced.rows.amplitudes(image),
            system.source_in(exposure),
        )
        # A source that several exposures share can mimic only the first one's PSF.
        self._mimics = (
            bool(self._source) and fit.model.job.source_owner(exposure.name) == exposure.name
        )

    def marginalising(
        self, multipoles: list[tuple[Array, float]], shared: SharedPatterns | None = None
    ) -> Exposure:
        """The exposure with its PSF's patterns and the given multipoles' marginalised.

        `multipoles` has pairs of a pattern and its slope, for this exposure alone. `shared` has
        patterns whose amplitudes all exposures share.
        """
        exposure = self._exposure
        stacks, mean = {}, np.zeros(exposure.shape)
        for cause, pairs in (PSF, list(self._psf_patterns())), (MULTIPOLES, multipoles):
            if pairs:
                patterns, slopes = map(np.array, zip(*pairs, strict=True))
                mixing = _strongest(exposure, patterns)
                patterns = np.tensordot(mixing, patterns, 1)
                if cause == PSF and self._mimics:
                    patterns = np.array([self._unmimicked(pattern) for pattern in patterns])
                stacks[cause] = patterns.astype(np.float32)
                mean -= np.tensordot(mixing @ slopes, stacks[cause], 1)
        return exposure.marginalising({**stacks, MEAN: mean[None].astype(np.float32)}, shared)

    def change_between(
        self, high: LinearModel, low: LinearModel, step: float
    ) -> tuple[Array, float]:
        """The pattern and the slope of a change in the mass, from two models `step` σ apart."""
        pulls = [by_exposure[self._index] for by_exposure in self._fit.pulls]
        return _with_slope((self._images(high) - self._images(low)) / step, pulls)

    def _unmimicked(self, pattern: Array) -> Array:
        """What is left of a pattern once the best change of the source has absorbed what it can."""
        assert self._source
        system, solver, name = self._fit.at.system, self._fit.solver, self._source.name
        images = [pattern if e is self._exposure else np.zeros(e.shape) for e in system.exposures]
        change = self._fit.solved(solver.back_project(system, system.whiten(images)))
        return pattern - system.image(self._exposure, {name: solver.split(change)[name]})

    def _psf_patterns(self) -> Iterator[tuple[Array, float]]:
        """Yield the pattern and the slope of each mode of the PSF's error."""
        exposure, values, fit = self._exposure, self._traced.values, self._fit
        if not exposure.observation.psf_error:
            return
        skies, grid = self._skies(fit.at), exposure.grid.shifted(values.shift)
        for label, name, given in values.source_light:
            basis = lookup("source_light", name).function(*self._traced.beta, **given)
            skies[0] += self._rays.average(self._amplitudes_of(label) @ basis)
        skies = exposure.optics.binned(skies)
        places = {p.label: point_positions(p, Lens(values.mass), grid) for p in values.point_source}
        pulls = [
            by_exposure[self._index]
            for by_exposure in (fit.unmimicked_pulls if self._mimics else fit.pulls)
        ]
        for mode in psf_modes(exposure.observation):
            images = Convolution(mode, exposure.shape, float).forward(skies)
            for label, place in places.items():
                points = PointPainter(PointSpread(mode, exposure.shape), grid).at(place)
                images[0] += np.tensordot(self._amplitudes_of(label), points, 1)
            yield _with_slope(images, pulls)

    def _amplitudes_of(self, label: str) -> Array:
        return self._amplitudes[self._traced.labels == label]

    def _skies(self, at: LinearModel) -> Array:
        """A stack of lensed images before the PSF: the pixelated source's, and each draw's."""
        fit, source = self._fit, at.system.source_in(self._exposure)
        if not source:
            return np.zeros((1, *self._rays.shape))
        pixels = (fit.solver.split(x)[source.name] for x in (fit.x, *fit.draws))
        return np.array([source.sky(self._exposure, brightness) for brightness in pixels], float)

    def _images(self, at: LinearModel) -> Array:
        """A stack of blurred images under the model `at`: all the lensed light, and each draw."""
        images = self._exposure.optics.forward(self._skies(at)).astype(float)
        for label in dict.fromkeys(self._traced.labels):
            if (group := Address.of(label).group) == "lens_light":
                continue
            old, new = (_columns(t, label) for t in (self._traced, at.images[self._exposure.name]))
            if group == "point_source":  # its images may have changed in order or in number
                overlaps = np.tensordot(old, new, ([1, 2], [1, 2]))
                new = new[overlaps.argmax(axis=1)] if len(new) == len(old) else old
            images[0] += np.tensordot(self._amplitudes_of(label), new, 1)
        return images


def _with_slope(images: Array, pulls: list[Array]) -> tuple[Array, float]:
    """A pattern and the determinant's slope, from the changes of the light's and draws' images."""
    pairs = zip(images[1:], pulls, strict=True)
    return images[0].copy(), float(sum(np.vdot(image, pull) for image, pull in pairs))


def _columns(traced: Traced, label: str) -> Array:
    columns = traced.rows.columns
    assert columns is not None
    return columns[traced.labels == label]


def _strongest(exposure: Exposure, patterns: Array) -> Array:
    """The combinations of the patterns that the data see best, with a row of weights for each."""
    if len(patterns) <= FIT.psf_patterns:
        return np.eye(len(patterns))
    white = np.array([exposure.whitening.of_noise(pattern).ravel() for pattern in patterns], float)
    return np.linalg.eigh(white @ white.T)[1][:, -FIT.psf_patterns :].T
