"""A galaxy's centre and the shapes of its isophotes, as concentric Gaussians under the PSF."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.model.arrays import Array

_PSF_GAUSSIANS = 6  # whose sum stands for the PSF
_KNOTS = 0.03, 0.15, 0.6  # the widths at which the ellipticity is free, over the field's radius
_GALAXY_GAUSSIANS = 13  # Gaussians in the fit, from half a pixel to the widest knot
_TWIST_SD = 0.05  # the prior's sd on the change of e1 and e2 from one knot to the next
_LARGEST_CENTRE_STEP = 2.0  # pixels that the centre may move in one fit
_LARGEST_ELLIPTICITY = 0.6  # the largest size of e1 and of e2
_MOST_EVALUATIONS = 5  # evaluations of the least-squares solver in one fit


@dataclass(frozen=True, eq=False)
class Isophotes:
    """The geometry of a galaxy's Gaussians, whose ellipticity changes with their width."""

    centre: complex
    ellipticities: Array  # e1 + i e2, at each knot
    field: float  # the distance from the centre to the cut-out's furthest pixel
    psf: Array  # a row for each Gaussian of the PSF, with its share of the light and its variance

    @classmethod
    def round(cls, centre: complex, field: float, psf: Array) -> "Isophotes":
        """Return circular isophotes, from which a fit can start. `psf` is the image of a star."""
        offsets = np.indices(psf.shape).T - (np.array(psf.shape) - 1) / 2
        squares = np.square(offsets).sum(axis=-1).T.ravel()
        core = 1 / (4 * np.pi * np.square(psf).sum())
        variances = np.geomspace(core / 3, max(max(psf.shape) ** 2 / 16, core), _PSF_GAUSSIANS)
        images = np.exp(-squares / (2 * variances[:, None])) / (2 * np.pi * variances[:, None])
        weight = np.sqrt(squares + core)  # or the core alone would be fitted
        shares = non_negative_amplitudes(images * weight, psf.ravel() * weight)
        mixture = np.column_stack([shares / shares.sum(), variances])[shares > 0]
        return cls(centre, np.zeros(len(_KNOTS), complex), field, mixture)

    @property
    def widths(self) -> Array:
        """The σ of the fitted Gaussians, in pixels. A wider Gaussian would mimic the sky."""
        return np.geomspace(0.5, _KNOTS[-1] * self.field, _GALAXY_GAUSSIANS)

    def gaussians(self, places: Array, widths: Array) -> Array:
        """Return the (widths, places) array of the light of unit Gaussians under the PSF."""
        knots = np.log(self.field * np.array(_KNOTS))
        e = np.interp(np.log(widths), knots, self.ellipticities)[:, None]
        # A covariance matrix is its mean variance, and a complex difference between its axes.
        scale = widths[:, None] ** 2 / (1 - np.abs(e) ** 2)
        mean, stretch = scale * (1 + np.abs(e) ** 2), 2 * scale * e
        z = places - self.centre
        squares, along = np.abs(z) ** 2, (stretch.conj() * z**2).real
        total = np.zeros(along.shape)
        for share, variance in self.psf:
            determinant = (mean + variance) ** 2 - np.abs(stretch) ** 2
            exponent = (along - (mean + variance) * squares) / (2 * determinant)
            total += share / (2 * np.pi * np.sqrt(determinant)) * np.exp(exponent.clip(-50))
        return total

    def light(self, places: Array, fluxes: Array) -> Array:
        """Return the galaxy's flux per pixel at each place, given the flux of each Gaussian."""
        lit = zip(fluxes[fluxes > 0], self.widths[fluxes > 0, None], strict=True)
        parts = (flux * self.gaussians(places, width)[0] for flux, width in lit)
        return sum(parts, np.zeros(places.size))

    def fluxes(self, places: Array, data: Array, weight: Array) -> tuple[Array, float, Array]:
        """Fit the Gaussians' non-negative fluxes and a flat sky. `weight` is 1 over the errors.

        The result is those fluxes, the sky's level, and the galaxy's light at each place.
        """
        basis = self.gaussians(places, self.widths)
        levels = np.average(basis, axis=1, weights=weight**2)
        level = np.average(data, weights=weight**2)
        fluxes = non_negative_amplitudes(
            (basis - levels[:, None]) * weight, (data - level) * weight
        )
        return fluxes, float(level - fluxes @ levels), fluxes @ basis

    def fitted(self, places: Array, data: Array, weight: Array) -> "Isophotes":
        """Return a copy whose centre and shapes fit the data better. `weight` is 1 / error."""

        def changed(p: Array) -> Isophotes:
            values = p[::2] + 1j * p[1::2]
            return replace(self, centre=self.centre + values[0], ellipticities=values[1:])

        def misfit(p: Array) -> Array:
            _, sky, light = changed(p).fluxes(places, data, weight)
            return np.concatenate([(data - light - sky) * weight, (p[4:] - p[2:-2]) / _TWIST_SD])

        start = np.append(0j, self.ellipticities).view(float)
        reach = np.array([_LARGEST_CENTRE_STEP] * 2 + [_LARGEST_ELLIPTICITY] * (start.size - 2))
        options = {"x_scale": reach, "max_nfev": _MOST_EVALUATIONS, "ftol": 1e-2}
        return changed(optimize.least_squares(misfit, start, bounds=(-reach, reach), **options).x)
