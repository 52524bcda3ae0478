"""The lens equation, β = θ − α(θ), for any sum of mass profiles (Galan et al. 2021, Eq. 1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid, Point
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.model.units import in_arcseconds
from slit_hpc.profiles.critical_curves import enclosed_area, enclosing_curve, zero_contours
from slit_hpc.profiles.einstein_radius import critical_circle
from slit_hpc.profiles.external_fields import EXTERNAL_FIELDS
from slit_hpc.profiles.images import Images, cells_with_images, newton_images
from slit_hpc.profiles.multipoles import ELLIPTICAL_MULTIPOLE, elliptical_multipole
from slit_hpc.profiles.plugin_guard import described
from slit_hpc.profiles.potentials import potential_function
from slit_hpc.profiles.registry import lookup

_DIFFERENCE_STEP = 1e-5  # arcseconds; the step of the Jacobian's central differences
_STENCIL = _DIFFERENCE_STEP * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
# Points along a side of the lattice that finds a critical curve. A group's has narrow clefts.
_GALAXY_LATTICE, _GROUP_LATTICE = 32, 64


@dataclass(frozen=True)
class Lens:
    """All the deflectors of a model at one set of parameter values.

    Positions are in arcseconds, in the job's coordinates. Each pair `x`, `y` is two numbers or two
    arrays of one shape. An astropy Quantity in any unit of angle is converted, and the results are
    always plain numbers.

    Attributes:
        deflectors: The label, the profile and the parameter values of each mass component.
    """

    deflectors: tuple[ComponentValues, ...]

    @classmethod
    def at(cls, space: ParameterSpace, theta: Array) -> "Lens":
        """The lens of a job, at the values `theta` of the free parameters in `space`."""
        return cls(space.values(theta).mass)

    def __repr__(self) -> str:
        return f"<Lens: {' + '.join(d.profile for d in self.deflectors) or 'no mass'}>"

    def plus(self, *deflectors: ComponentValues) -> "Lens":
        """A copy of the lens that has further deflectors, such as multipoles."""
        return Lens((*self.deflectors, *deflectors))

    def with_multipoles(self, fit: BandFit) -> "Lens":
        """The lens with the multipoles that a solve under it has marginalised, at their best."""
        return self.plus(*fit.multipoles.mass) if fit.multipoles else self

    def trace(self, x: Array | float, y: Array | float) -> tuple[Array, Array]:
        """Trace rays from the image plane to the source plane, by the lens equation β = θ − α(θ).

        Args:
            x: The rays' x in the image plane, in arcseconds.
            y: The rays' y, of the same shape.

        Returns:
            The x and the y at which the rays meet the source plane, in arcseconds.

        Raises:
            ValueError: The shapes of `x` and `y` differ.
        """
        shape, (xs, ys) = np.shape(x), _flat(x, y)
        beta_x, beta_y = (xs, ys) if self.deflectors else (xs.copy(), ys.copy())
        for _, name, values in self.deflectors:
            alpha_x, alpha_y = _deflection(name)(xs, ys, **values)
            beta_x = np.subtract(beta_x, alpha_x, out=None if beta_x is xs else beta_x)
            beta_y = np.subtract(beta_y, alpha_y, out=None if beta_y is ys else beta_y)
        return beta_x.reshape(shape), beta_y.reshape(shape)

    def linearise(self, x: Array | float, y: Array | float) -> tuple[Array, Array]:
        """The rays' landing points β in arcseconds and their Jacobian, from one call of each
        profile.

        β has the shape (2, ...) and the Jacobian (2, 2, ...), where the dots are the shape of `x`.
        """
        x, y = in_arcseconds(x, y)
        rays = np.array(self.trace(np.add.outer(_STENCIL[0], x), np.add.outer(_STENCIL[1], y)))
        return rays[:, 0], (rays[:, 1::2] - rays[:, 2::2]) / (2 * _DIFFERENCE_STEP)

    def jacobian(self, x: Array | float, y: Array | float) -> Array:
        """The matrix A[i, j] = ∂β_i / ∂θ_j, with the shape (2, 2) followed by that of `x`."""
        return self.linearise(x, y)[1]

    def determinant(self, x: Array | float, y: Array | float) -> Array:
        """The determinant of the Jacobian, which is zero on a critical curve."""
        (a, b), (c, d) = self.jacobian(x, y)
        return a * d - b * c

    def magnification(self, x: Array | float, y: Array | float) -> Array:
        """The signed magnification 1 / det A, which changes sign across a critical curve."""
        with np.errstate(divide="ignore"):
            return 1 / self.determinant(x, y)

    def potential(self, x: Array | float, y: Array | float) -> Array:
        """The lensing potential ψ in square arcseconds, whose gradient is the deflection."""
        xs, ys = _flat(x, y)
        total = np.zeros(xs.size)
        for _, name, values in self.deflectors:
            total += potential_function(name)(xs, ys, **values)
        return total.reshape(np.shape(x))

    def fermat_potential(self, x: Array | float, y: Array | float, source: Array | Point) -> Array:
        """The Fermat potential ½ (θ − β)² − ψ(θ) in square arcseconds, for β = `source`.

        Light arrives later where it is larger.
        """
        x, y, beta_x, beta_y = in_arcseconds(x, y, source[0], source[1])
        return ((x - beta_x) ** 2 + (y - beta_y) ** 2) / 2 - self.potential(x, y)

    def images(
        self,
        beta_x: float,
        beta_y: float,
        extent: float,
        *,
        centre: Point = (0.0, 0.0),
        faintest: float = 0.01,
        cells: int = 100,
    ) -> Images:
        """Find the images of a point source.

        Args:
            beta_x: The source's x, in arcseconds.
            beta_y: The source's y, in arcseconds.
            extent: How far from `centre` the search reaches along each axis, in arcseconds.
            centre: The middle of the square that is searched.
            faintest: Images that are magnified by less than this are left out.
            cells: The number of cells along each side of the square.

        Returns:
            The arrays `x`, `y` and the signed `magnification` of the images, brightest first.
        """
        beta_x, beta_y, extent, centre_x, centre_y = in_arcseconds(beta_x, beta_y, extent, *centre)
        centre = centre_x, centre_y
        starts = cells_with_images(self.trace, (beta_x, beta_y), centre, extent, cells)
        images = self.images_near(beta_x, beta_y, *starts)
        inside = np.maximum(np.abs(images.x - centre[0]), np.abs(images.y - centre[1])) <= extent
        brightness = np.abs(images.magnification)
        kept = np.flatnonzero(images.is_distinct() & inside & (brightness >= faintest))
        return Images(*np.array(images)[:, kept[np.argsort(-brightness[kept])]])

    def images_near(
        self, beta_x: float, beta_y: float, x: Array, y: Array, steps: int = 25
    ) -> Images:
        """Follow a point source's images from guesses at (x, y), by up to `steps` Newton steps.

        The images keep the order of the guesses, and a guess that leads to no image gives NaN.
        """
        beta_x, beta_y, x, y = in_arcseconds(beta_x, beta_y, x, y)
        return newton_images(self.linearise, (beta_x, beta_y), x, y, steps)

    def critical_curves(self, grid: PixelGrid) -> list[Array]:
        """The critical curves within the field of `grid`, each as an (n, 2) array of x and y."""
        return zero_contours(self.determinant, grid)

    def curves(self, grid: PixelGrid) -> tuple[list[Array], list[Array]]:
        """The critical curves within the field of `grid`, and the caustic that each maps to.

        Both are lists of (n, 2) arrays of x and y.
        """
        curves = self.critical_curves(grid)
        return curves, [np.column_stack(self.trace(*curve.T)) for curve in curves]

    def einstein_radius(self) -> float:
        """The radius in arcseconds of the circle within which the mean convergence is 1.

        The circle is the largest of those around the deflectors' centres, so it is that of the main
        deflector. The result is NaN if there is no such circle.
        """
        return float(np.fmax.reduce([critical_circle(self.trace, c) for c in self._centres()]))

    def tangential_curve(self, centre: Point | None = None) -> Array | None:
        """The outer tangential critical curve around a point, on which `1 − κ − |γ|` is zero.

        Deflectors whose curves have merged share it, and one with a curve of its own stays outside.

        Args:
            centre: A point within the curve, in arcseconds. By default it is the centre of the main
                deflector, which is the first that is not an external field.

        Returns:
            A closed (n, 2) array of x and y in arcseconds, or None if there is no such curve.
        """
        centres = self._centres()
        x, y = in_arcseconds(*(centres[0] if centre is None else centre))
        samples = _GROUP_LATTICE if len(centres) > 1 else _GALAXY_LATTICE
        return enclosing_curve(self._tangential_eigenvalue, (x, y), samples)

    def effective_einstein_radius(self, centre: Point | None = None) -> float:
        """The radius √(area / π) of the outer tangential critical curve, in arcseconds.

        This is the Einstein radius to quote for a lens of several galaxies. It jumps where the
        curves of two deflectors merge, and is smooth elsewhere.

        Args:
            centre: A point within the curve, as for `tangential_curve`.

        Returns:
            The radius, or NaN if no such curve surrounds the point.
        """
        curve = self.tangential_curve(centre)
        return math.nan if curve is None else math.sqrt(enclosed_area(curve) / math.pi)

    def _centres(self) -> list[Point]:
        """The distinct centres of the masses, in their order. One that states none is at (0, 0)."""
        bodies = (
            v for _, name, v in self.deflectors if name not in EXTERNAL_FIELDS and "ra_0" not in v
        )
        centres = [(v.get("center_x", 0.0), v.get("center_y", 0.0)) for v in bodies]
        return list(dict.fromkeys(centres)) or [(0.0, 0.0)]

    def _tangential_eigenvalue(self, x: Array, y: Array) -> Array:
        """The Jacobian's smaller eigenvalue, 1 − κ − |γ|."""
        (a, b), (c, d) = self.jacobian(x, y)
        return (a + d - np.sqrt((a - d) ** 2 + (b + c) ** 2)) / 2

    def check_finite(self, x: Array, y: Array, allowed: int = 0) -> None:
        """Raise `SolveError` for a deflection that is not finite at over `allowed` positions."""
        x, y = in_arcseconds(x, y)
        for deflector in self.deflectors:
            bad = ~np.isfinite(np.add(*Lens((deflector,)).trace(x, y)))
            if (count := np.count_nonzero(bad)) > allowed:
                raise SolveError(
                    f"{described(deflector.profile, deflector.values)} gives NaN or infinity at "
                    f"{count} of {bad.size} positions, such as ({x[bad][0]:.3g}, {y[bad][0]:.3g})"
                )


def _flat(x: Array | float, y: Array | float) -> tuple[Array, Array]:
    """Positions as the 1-D float64 arrays that profiles take."""
    if np.shape(x) != np.shape(y):
        raise ValueError(f"x has the shape {np.shape(x)}, but y has {np.shape(y)}")
    if hasattr(x, "unit") or hasattr(y, "unit"):  # which spares each proposal the call
        x, y = in_arcseconds(x, y)
    return np.asarray(x, float).ravel(), np.asarray(y, float).ravel()


def _deflection(profile: str) -> Callable[..., tuple[Array, Array]]:
    if profile == ELLIPTICAL_MULTIPOLE:
        return elliptical_multipole
    return lookup("mass", profile).function
