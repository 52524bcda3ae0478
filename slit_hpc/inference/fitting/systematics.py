"""What an error of the PSF, or a multipole of the mass, would add to the lensed light.

Both are small, so the image is linear in them. Their patterns are drawn with the pilot's source,
and join the noise: a proposal has no more unknowns than without them. Their amplitudes change the
determinant too, whose slope b moves the mean of an amplitude's unit prior to -b.

A blurrier source mimics most of a wider PSF. That part is taken out of the PSF's patterns, or the
prior's liking for a smooth source would pass for a measurement of the PSF.
"""

from collections.abc import Iterator

import numpy as np

from slit_hpc.inference.likelihood.forward import ForwardModel, LinearModel
from slit_hpc.inversion.determinant import Determinant
from slit_hpc.inversion.exposure import MEAN, Exposure
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Address, Job
from slit_hpc.model.parameters import Setting
from slit_hpc.operators.psf import Convolution
from slit_hpc.profiles.lens import ELLIPTICAL_MULTIPOLE, trace
from slit_hpc.profiles.point_spread import PointSpread
from slit_hpc.profiles.points import point_images
from slit_hpc.profiles.psf_modes import psf_modes
from slit_hpc.profiles.registry import lookup

PSF, MULTIPOLES = "psf", "multipoles"

_MOST_PATTERNS = 32  # of the PSF: the combinations of its modes that the data see best
_LEFT = 0.05  # in ln L, by the solve for what the source can mimic
_NUDGE = 0.1  # of a multipole's rms, for central differences


def has_systematics(job: Job, exposure: Exposure) -> bool:
    """Whether the job asks for any pattern."""
    return bool(exposure.observation.psf_error or job.multipoles)


def with_systematics(
    exposure: Exposure, model: ForwardModel, theta: Array, solver: LeastSquares, x: Array
) -> Exposure:
    """The exposure with the patterns that the job asks for, given the solution x at θ."""
    if not has_systematics(model.job, exposure):
        return exposure
    light = _LensedLight(ForwardModel(model.job, exposure, model.layout), theta, solver, x)
    stacks, mean = {}, np.zeros(exposure.shape)
    for cause, found in (PSF, light.psf_patterns()), (MULTIPOLES, light.multipole_patterns()):
        if pairs := list(found):
            patterns, slopes = map(np.array, zip(*pairs, strict=True))
            mixing = _strongest(exposure, patterns)
            patterns = np.tensordot(mixing, patterns, 1)
            if cause == PSF:
                patterns = np.array([light.unmimicked(pattern) for pattern in patterns])
            stacks[cause] = patterns.astype(np.float32)
            mean -= np.tensordot(mixing @ slopes, stacks[cause], 1)
    return exposure.allowing({**stacks, MEAN: mean[None].astype(np.float32)})


class _LensedLight:
    """The source and the point images. The lens galaxy has other colours, and so another PSF.

    Each pattern comes with the slope of ½ ln det M in its amplitude.
    """

    def __init__(self, model: ForwardModel, theta: Array, solver: LeastSquares, x: Array) -> None:
        self._model, self._theta, self._at = model, theta, model.at(theta)
        system, exposure, (rows,) = self._at.system, model.exposure, self._at.system.rows
        self._amplitudes = rows.amplitudes(system.image(exposure, solver.split(x)))
        self._solver, self._name = solver, system.source.name if system.source else ""
        self._draws = list(Determinant(solver, system).draws) if self._name else []
        self._sources = [solver.split(v)[self._name] for v in (x, *self._draws) if self._name]

    def unmimicked(self, pattern: Array) -> Array:
        """What is left of it by the best change of the source."""
        if not self._name:
            return pattern
        system, solver = self._at.system, self._solver
        change = self._solved(solver.back_project(system, system.rows[0].whiten(pattern)))
        source = {self._name: solver.split(change)[self._name]}
        return pattern - system.image(system.exposure, source)

    def psf_patterns(self) -> Iterator[tuple[Array, float]]:
        exposure, values, rays = self._model.exposure, self._at.values, self._model.rays
        if not exposure.observation.psf_error:
            return
        skies, grid = self._skies(self._at), exposure.grid
        for label, name, given in values.source_light:
            beta = trace(values.mass, rays.x, rays.y)
            basis = lookup("source_light", name).function(*beta, **given)
            skies[0] += rays.average(self._own(label) @ basis)
        skies = exposure.optics.binned(skies)
        places = {
            p.label: grid.to_pixel(*point_images(p, values.mass, grid)) for p in values.point_source
        }
        # What the source leaves of A u is A M⁻¹ Q u.
        pulls = self._pulls([self._solved(self._solver.penalty(u)) for u in self._draws])
        for mode in psf_modes(exposure.observation):
            images = Convolution(mode, exposure.shape, float).forward(skies)
            for label, place in places.items():
                points = PointSpread(mode, exposure.shape).images(*place)
                images[0] += np.tensordot(self._own(label), points, 1)
            yield _with_slope(images, pulls)

    def multipole_patterns(self) -> Iterator[tuple[Array, float]]:
        priors, galaxy = self._model.job.multipoles, self._at.values.mass[0].values
        if not priors:
            return
        shape = {k: galaxy.get(k, 0.0) for k in ("e1", "e2", "center_x", "center_y")}
        pulls = self._pulls(self._draws)
        for m, rms in (3, priors.rms_m3), (4, priors.rms_m4):
            size = _NUDGE * rms * galaxy["theta_E"] / np.sqrt(2)  # of each of two components
            for a, b in size * np.eye(2) if rms else ():
                high, low = (
                    self._images({**shape, "m": m, "a_cos": sign * a, "a_sin": sign * b})
                    for sign in (1, -1)
                )
                yield _with_slope((high - low) / (2 * _NUDGE), pulls)

    def _solved(self, pull: Array) -> Array:
        """M⁻¹ `pull`."""
        x = np.zeros_like(pull)
        self._solver.add_step(self._at.system, x, pull, _LEFT)
        return x

    def _pulls(self, draws: list[Array]) -> list[Array]:
        system = self._at.system
        images = (system.forward(self._solver.split(u)) for u in draws)
        return [system.rows[0].whiten_adjoint(image) / len(draws) for image in images]

    def _own(self, label: str) -> Array:
        return self._amplitudes[self._at.labels == label]

    def _skies(self, at: LinearModel) -> Array:
        """Of the pixelated source, and then of the determinant's draws."""
        skies = [at.system.lensing.forward(source) for source in self._sources]
        return np.array(skies or [np.zeros(self._model.rays.shape)], float)

    def _images(self, multipole: dict[str, float]) -> Array:
        at = self._model.at(self._theta, Setting("", ELLIPTICAL_MULTIPOLE, multipole))
        images = self._model.exposure.optics.forward(self._skies(at)).astype(float)
        for label in dict.fromkeys(self._at.labels):
            if (group := Address.of(label).group) == "lens_light":
                continue
            old, new = (_columns(model, label) for model in (self._at, at))
            if group == "point_source":  # whose images may have changed their order, or number
                overlaps = np.tensordot(old, new, ([1, 2], [1, 2]))
                new = new[overlaps.argmax(axis=1)] if len(new) == len(old) else old
            images[0] += np.tensordot(self._own(label), new, 1)
        return images


def _with_slope(images: Array, pulls: list[Array]) -> tuple[Array, float]:
    pairs = zip(images[1:], pulls, strict=True)
    return images[0].copy(), float(sum(np.vdot(image, pull) for image, pull in pairs))


def _columns(model: LinearModel, label: str) -> Array:
    columns = model.system.rows[0].columns
    assert columns is not None
    return columns[model.labels == label]


def _strongest(exposure: Exposure, patterns: Array) -> Array:
    """A row for each combination of the patterns that is kept."""
    if len(patterns) <= _MOST_PATTERNS:
        return np.eye(len(patterns))
    white = np.array([exposure.whitening.of_noise(pattern).ravel() for pattern in patterns], float)
    return np.linalg.eigh(white @ white.T)[1][:, -_MOST_PATTERNS:].T
