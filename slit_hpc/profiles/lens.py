"""The lens equation, beta = theta - alpha(theta), for any sum of mass profiles.

It is Eq. 1 of Galan et al. (2021).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.multipoles import elliptical_multipole
from slit_hpc.profiles.plugin_guard import described
from slit_hpc.profiles.registry import lookup

_STEP = 1e-5  # arcseconds, of central differences
_STENCIL = _STEP * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
_SOLVED = 1e-10  # arcseconds in the source plane; one more Newton step follows
_SAME_IMAGE = 1e-5  # arcseconds
_LONGEST_STEP = 0.2  # arcseconds

ELLIPTICAL_MULTIPOLE = "elliptical multipole"
_UNLISTED: dict[str, Callable[..., tuple[Array, Array]]] = {  # which no job names
    ELLIPTICAL_MULTIPOLE: elliptical_multipole
}


class Deflector(Protocol):
    """A mass profile's name, and the values of its parameters and options."""

    @property
    def profile(self) -> str: ...

    @property
    def values(self) -> Mapping[str, float]: ...


class Images(NamedTuple):
    """The images of a point. Magnifications are signed: negative at saddle points."""

    x: Array
    y: Array
    magnification: Array


def trace(mass: Sequence[Deflector], x: Array | float, y: Array | float) -> tuple[Array, Array]:
    """Where rays through (x, y), of any one shape, meet the source plane."""
    shape = np.shape(x)
    if np.shape(y) != shape:
        raise ValueError(f"x has the shape {shape}, but y has {np.shape(y)}")
    xs, ys = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()
    beta_x, beta_y = (xs, ys) if mass else (xs.copy(), ys.copy())
    for deflector in mass:
        function = _UNLISTED.get(deflector.profile) or lookup("mass", deflector.profile).function
        alpha_x, alpha_y = function(xs, ys, **deflector.values)
        beta_x = np.subtract(beta_x, alpha_x, out=None if beta_x is xs else beta_x)
        beta_y = np.subtract(beta_y, alpha_y, out=None if beta_y is ys else beta_y)
    return beta_x.reshape(shape), beta_y.reshape(shape)


def check_finite(mass: Sequence[Deflector], x: Array, y: Array, allowed: int = 0) -> None:
    """Name a profile whose deflection is not finite at more than so many of the positions."""
    for deflector in mass:
        bad = ~np.isfinite(np.add(*trace([deflector], x, y)))
        if (count := np.count_nonzero(bad)) > allowed:
            raise SolveError(
                f"{described(deflector.profile, deflector.values)} gives NaN or infinity at "
                f"{count} of {bad.size} positions, such as ({x[bad][0]:.3g}, {y[bad][0]:.3g})"
            )


def jacobian(mass: Sequence[Deflector], x: Array | float, y: Array | float) -> Array:
    """A[i, j] = d beta_i / d theta_j, with the shape (2, 2, *x.shape)."""
    return linearise(mass, x, y)[1]


def magnification(mass: Sequence[Deflector], x: Array | float, y: Array | float) -> Array:
    """1 / det A, which changes sign across a critical curve."""
    (a, b), (c, d) = jacobian(mass, x, y)
    with np.errstate(divide="ignore"):
        return 1 / (a * d - b * c)


def polish_images(
    mass: Sequence[Deflector], beta_x: float, beta_y: float, x: Array, y: Array, steps: int = 25
) -> Images:
    """Newton's method from each (x, y). All three results are NaN where it finds no image."""
    x, y = np.array(x, float), np.array(y, float)
    with np.errstate(all="ignore"):  # a start on a critical curve ends as NaN
        for _ in range(steps):
            (to_x, to_y), ((a, b), (c, d)) = linearise(mass, x, y)
            miss_x, miss_y, mu = beta_x - to_x, beta_y - to_y, 1 / (a * d - b * c)
            dx, dy = mu * (d * miss_x - b * miss_y), mu * (a * miss_y - c * miss_x)
            damping = np.minimum(1, _LONGEST_STEP / np.hypot(dx, dy))
            x, y = x + damping * dx, y + damping * dy
            solved = np.hypot(miss_x, miss_y) < _SOLVED
            if solved.all():
                return Images(x, y, mu)
    return Images(*np.where(solved, [x, y, mu], np.nan))


def image_positions(
    mass: Sequence[Deflector],
    beta_x: float,
    beta_y: float,
    extent: float,
    *,
    centre: tuple[float, float] = (0.0, 0.0),
    start: tuple[Array, Array] | None = None,
    faintest: float = 0.01,
    cells: int = 100,
) -> Images:
    """The images of a source, brightest first, within `extent` of `centre` along each axis.

    Images magnified by less than `faintest` are left out. With `start`, the images of a nearby
    model, the search is skipped if each leads to an image of its own, and their order is kept.
    That is several times faster, but blind to a new pair of images.
    """
    if start is not None:
        images = polish_images(mass, beta_x, beta_y, *start)
        if _distinct(images).all():
            return images
    axis = np.linspace(-extent, extent, cells + 1)
    to_x, to_y = trace(mass, *np.meshgrid(centre[0] + axis, centre[1] + axis))
    rows, columns = np.nonzero(_straddles(to_x - beta_x) & _straddles(to_y - beta_y))
    middle = axis + extent / cells
    images = polish_images(
        mass, beta_x, beta_y, centre[0] + middle[columns], centre[1] + middle[rows]
    )
    inside = np.maximum(np.abs(images.x - centre[0]), np.abs(images.y - centre[1])) <= extent
    brightness = np.abs(images.magnification)
    kept = np.flatnonzero(_distinct(images) & inside & (brightness >= faintest))
    return Images(*np.array(images)[:, kept[np.argsort(-brightness[kept])]])


def linearise(mass: Sequence[Deflector], x: Array | float, y: Array | float) -> tuple[Array, Array]:
    """beta and its Jacobian, from one call of each profile."""
    rays = np.array(trace(mass, np.add.outer(_STENCIL[0], x), np.add.outer(_STENCIL[1], y)))
    return rays[:, 0], (rays[:, 1::2] - rays[:, 2::2]) / (2 * _STEP)


def _straddles(corners: Array) -> Array:
    """The cells in which a function may vanish, with a margin for its curvature."""
    four = np.array([corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]])
    low, high = four.min(axis=0), four.max(axis=0)
    return np.abs(high + low) <= 2 * (high - low)


def _distinct(images: Images) -> Array:
    """True for each image that was found and repeats no earlier one."""
    z = images.x + 1j * images.y
    repeats = np.tril(np.abs(z[:, np.newaxis] - z) < _SAME_IMAGE, -1).any(axis=1)
    return np.isfinite(z) & ~repeats
