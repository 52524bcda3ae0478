"""Measuring what a fit shows of being a real lens."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.diagnostics import FitDiagnostics, JointDiagnostics
from slit_hpc.model.observation import psf_width
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles.lens import Lens

_LUMP = 0.08  # arcseconds: the σ over which residuals are summed, that of a knot in an arc
_CORE = 0.2  # of the source's peak, above which its size is measured
_MEDIAN_CHI2 = 0.455  # of one degree of freedom
_ON_ARC = 3.0  # σ of lensed light in a pixel, from which on it steers the lens
_ARCS_IN_NOISE, _COUNTER_IMAGE_IN_NOISE = 12.0, 4.0  # σ that a free-form source can draw from it
_CELLS = 12  # to an Einstein radius, in the map of where the source is multiply imaged


def measure_diagnostics(exposure: Exposure, lens: Lens, fit: BandFit) -> FitDiagnostics:
    """The diagnostics of one exposure, from its reconstruction under that lens."""
    x, y = exposure.grid.shifted(fit.offset).coordinates()
    beta = np.array(lens.trace(x, y))
    lensed = (
        fit.lensed_source if fit.point_sources is None else fit.lensed_source + fit.point_sources
    )
    lensed, residual = lensed[exposure.window], fit.residual[exposure.window] * exposure.noise
    white, left = exposure.whitening.forward(lensed), exposure.whitening.of_noise(residual)
    power = np.square(lensed / exposure.noise) * exposure.mask + 1e-30
    if fit.quasar:  # whose fluxes are free, so that only its host shows any arcs
        lensed = fit.lensed_source[exposure.window]
        white = exposure.whitening.forward(lensed)
    alpha = np.array([x, y]) - beta
    theta_E = max(float(np.average(np.hypot(*alpha), weights=power)), 1e-6)

    def seen(where: Array) -> float:
        """The significance in the data of that part of the lensed light."""
        part = exposure.whitening.forward(lensed * where).astype(float)
        norm = math.sqrt(np.square(part).sum())
        return float(np.clip(norm + (part * left).sum() / norm, 0, 1.5 * norm)) if norm else 0.0

    width = max(_LUMP, psf_width(exposure.observation) / 2.355) / exposure.grid.pixel_scale
    brightest = np.argmax(scipy.ndimage.gaussian_filter(white, width))
    opposite = np.tensordot(alpha.reshape(2, -1)[:, brightest], alpha, 1) < 0
    saddle = lens.determinant(x, y) < 0  # any lens that splits an image makes one of these
    multiple = _shares_a_source(beta, saddle & exposure.mask, theta_E / _CELLS)
    lumps = (
        scipy.ndimage.gaussian_filter(left, width, mode="constant") * 2 * math.sqrt(math.pi) * width
    )
    worst = np.argmax(np.abs(lumps))
    signal = (
        scipy.ndimage.gaussian_filter(white, width, mode="constant")
        * 2
        * math.sqrt(math.pi)
        * width
    )
    # Structure lies in places. What raises the residuals everywhere is a flaw of the noise map.
    squares = np.square(lumps[exposure.mask])
    excess = squares.sum() - squares.size * max(np.median(squares) / _MEDIAN_CHI2, 1)
    outliers = _outliers(left) * (scipy.ndimage.maximum_filter(power, 3) > _ON_ARC**2)
    return FitDiagnostics(
        theta_E=theta_E,
        arcs=seen(exposure.mask),
        counter_image=min(seen(opposite & multiple), seen(saddle)),
        multiply_imaged=float(np.average(multiple, weights=power)),
        source_size=_size(fit, exposure.grid.pixel_scale) / theta_E,
        chi2_nu=fit.chi2_nu,
        pixels=int(exposure.mask.sum()),
        residual=float(np.abs(lumps).max()),
        residual_share=float(max(excess, 0) / max(np.square(signal).sum(), 1e-30)),
        residual_x=float(x.flat[worst]),
        residual_y=float(y.flat[worst]),
        outlier=float(outliers.max()),
        outlier_x=float(x.flat[outliers.argmax()]),
        outlier_y=float(y.flat[outliers.argmax()]),
        edge_brightness=fit.edge_brightness,
    )


def joint_diagnostics(
    bands: Sequence[FitDiagnostics], grid_scatter: float = 0.0
) -> JointDiagnostics:
    """What the images show together of lensing, and their worst residuals.

    The edge's brightness is that of the strongest arcs, as a source of noise is bright anywhere.
    """
    strongest = max(bands, key=lambda signs: signs.arcs)
    weights, pixels = [s.arcs**2 + 1e-30 for s in bands], [s.pixels for s in bands]
    lump, outlier = max(bands, key=lambda s: s.residual), max(bands, key=lambda s: s.outlier)

    def mean(values: list[float]) -> float:
        return float(np.average(values, weights=weights))

    return JointDiagnostics(
        theta_E=strongest.theta_E,
        edge_brightness=strongest.edge_brightness,
        grid_scatter=grid_scatter,
        arcs=_together([s.arcs for s in bands], _ARCS_IN_NOISE),
        counter_image=_together([s.counter_image for s in bands], _COUNTER_IMAGE_IN_NOISE),
        multiply_imaged=mean([s.multiply_imaged for s in bands]),
        source_size=mean([s.source_size for s in bands]),
        residual_share=mean([s.residual_share for s in bands]),
        chi2_nu=float(np.average([s.chi2_nu for s in bands], weights=pixels)),
        pixels=sum(pixels),
        residual=lump.residual,
        residual_x=lump.residual_x,
        residual_y=lump.residual_y,
        outlier=outlier.outlier,
        outlier_x=outlier.outlier_x,
        outlier_y=outlier.outlier_y,
        bands=tuple(bands),
    )


def _together(significances: list[float], chance: float) -> float:
    """The best one, and in quadrature what the others have beyond chance."""
    *others, best = sorted(significances)
    return math.sqrt(best**2 + sum(max(s**2 - chance**2, 0) for s in others))


def _outliers(white: Array) -> Array:
    """Each residual over the scatter around it, which a flaw of the model would raise too."""
    scatter = np.sqrt(scipy.ndimage.median_filter(np.square(white), 7) / _MEDIAN_CHI2)
    return np.abs(white) / np.maximum(scatter, 1)


def _shares_a_source(beta: Array, others: Array, cell: float) -> Array:
    """The pixels that see the same part of the source plane as one of the `others`."""
    from scipy.spatial import KDTree

    if not others.any():
        return others
    distance, _ = KDTree(beta[:, others].T).query(
        np.moveaxis(beta, 0, -1), distance_upper_bound=2 * cell
    )
    return np.isfinite(distance)


def _size(fit: BandFit, pixel: float) -> float:
    source = scipy.ndimage.gaussian_filter(fit.source, pixel / fit.source_grid.pixel_scale)
    core = np.maximum(source - _CORE * source.max(), 0)
    if not core.any():
        return 0.0
    x, y = (c - np.average(c, weights=core) for c in fit.source_grid.coordinates())
    return math.sqrt(np.average(x**2 + y**2, weights=core))
