"""Measuring the evidence that a fit is of a real lens, and what its residuals still hold."""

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

_KNOT_SIGMA = 0.08  # arcseconds: the size of a knot in an arc, over which residuals are summed
_CORE_LEVEL = 0.2  # the share of the source's peak above which its size is measured
_MEDIAN_CHI2 = 0.455  # the median of χ² with one degree of freedom
_ON_ARC = 3.0  # σ of the noise: a pixel with more lensed light than this steers the lens
_ARCS_IN_NOISE = 12.0  # σ: the arcs that a free-form source can draw from noise alone
_COUNTER_IMAGE_IN_NOISE = 4.0  # σ: the counter-image that it can draw from noise alone
_CELLS_PER_THETA_E = 12  # in the map of where the source is multiply imaged


def measure_diagnostics(exposure: Exposure, lens: Lens, fit: BandFit) -> FitDiagnostics:
    """The diagnostics of one exposure, from its reconstruction under that lens."""
    x, y = exposure.grid.shifted(fit.offset).coordinates()
    beta = np.array(lens.trace(x, y))
    lensed = (
        fit.lensed_source if fit.point_sources is None else fit.lensed_source + fit.point_sources
    )
    lensed, residual = lensed[exposure.window], fit.residual[exposure.window] * exposure.noise
    white, white_residual = (
        exposure.whitening.forward(lensed),
        exposure.whitening.of_noise(residual),
    )
    power = np.square(lensed / exposure.noise) * exposure.mask + 1e-30
    if fit.quasar:  # its fluxes are free, so only its host counts as arcs
        lensed = fit.lensed_source[exposure.window]
        white = exposure.whitening.forward(lensed)
    alpha = np.array([x, y]) - beta
    theta_E = max(float(np.average(np.hypot(*alpha), weights=power)), 1e-6)

    def significance(where: Array) -> float:
        """The significance in the data, in σ, of the lensed light in the pixels `where`."""
        part = exposure.whitening.forward(lensed * where).astype(float)
        norm = math.sqrt(np.square(part).sum())
        return (
            float(np.clip(norm + (part * white_residual).sum() / norm, 0, 1.5 * norm))
            if norm
            else 0.0
        )

    width = max(_KNOT_SIGMA, psf_width(exposure.observation) / 2.355) / exposure.grid.pixel_scale
    brightest = np.argmax(scipy.ndimage.gaussian_filter(white, width))
    opposite = np.tensordot(alpha.reshape(2, -1)[:, brightest], alpha, 1) < 0
    saddle = lens.determinant(x, y) < 0  # every multiply imaged source has a saddle point
    multiple = _shares_a_source(beta, saddle & exposure.mask, theta_E / _CELLS_PER_THETA_E)
    lumps = (
        scipy.ndimage.gaussian_filter(white_residual, width, mode="constant")
        * 2
        * math.sqrt(math.pi)
        * width
    )
    worst = np.argmax(np.abs(lumps))
    signal = (
        scipy.ndimage.gaussian_filter(white, width, mode="constant")
        * 2
        * math.sqrt(math.pi)
        * width
    )
    # Real structure is local. What raises the residuals everywhere is a flaw of the noise map.
    squares = np.square(lumps[exposure.mask])
    excess = squares.sum() - squares.size * max(np.median(squares) / _MEDIAN_CHI2, 1)
    outliers = _outliers(white_residual) * (scipy.ndimage.maximum_filter(power, 3) > _ON_ARC**2)
    return FitDiagnostics(
        theta_E=theta_E,
        arcs=significance(exposure.mask),
        counter_image=min(significance(opposite & multiple), significance(saddle)),
        multiply_imaged=float(np.average(multiple, weights=power)),
        source_size=_source_size(fit, exposure.grid.pixel_scale) / theta_E,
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
    """The diagnostics of all the bands together: their joint signal, and their worst residuals.

    The brightness at the source grid's edge is taken from the band with the strongest arcs, as a
    source made of noise is bright anywhere. `grid_scatter` is in σ, and is passed on.
    """
    strongest = max(bands, key=lambda band: band.arcs)
    weights, pixels = [band.arcs**2 + 1e-30 for band in bands], [band.pixels for band in bands]
    lump, outlier = (
        max(bands, key=lambda band: band.residual),
        max(bands, key=lambda band: band.outlier),
    )

    def mean(values: list[float]) -> float:
        return float(np.average(values, weights=weights))

    return JointDiagnostics(
        theta_E=strongest.theta_E,
        edge_brightness=strongest.edge_brightness,
        grid_scatter=grid_scatter,
        arcs=_joint_significance([band.arcs for band in bands], _ARCS_IN_NOISE),
        counter_image=_joint_significance(
            [band.counter_image for band in bands], _COUNTER_IMAGE_IN_NOISE
        ),
        multiply_imaged=mean([band.multiply_imaged for band in bands]),
        source_size=mean([band.source_size for band in bands]),
        residual_share=mean([band.residual_share for band in bands]),
        chi2_nu=float(np.average([band.chi2_nu for band in bands], weights=pixels)),
        pixels=sum(pixels),
        residual=lump.residual,
        residual_x=lump.residual_x,
        residual_y=lump.residual_y,
        outlier=outlier.outlier,
        outlier_x=outlier.outlier_x,
        outlier_y=outlier.outlier_y,
        bands=tuple(bands),
    )


def _joint_significance(significances: list[float], chance: float) -> float:
    """The joint significance of several bands, in σ.

    It is the best band's, plus in quadrature what the others have beyond the level of `chance`.
    """
    *others, best = sorted(significances)
    return math.sqrt(best**2 + sum(max(s**2 - chance**2, 0) for s in others))


def _outliers(white: Array) -> Array:
    """Each whitened residual over the local scatter, which a flaw of the model would raise too."""
    scatter = np.sqrt(scipy.ndimage.median_filter(np.square(white), 7) / _MEDIAN_CHI2)
    return np.abs(white) / np.maximum(scatter, 1)


def _shares_a_source(beta: Array, others: Array, cell: float) -> Array:
    """True for the pixels that land within two cells of where any of the `others` lands.

    `beta` is (2, rows, columns), and `cell` is in arcseconds.
    """
    from scipy.spatial import KDTree

    if not others.any():
        return others
    distance, _ = KDTree(beta[:, others].T).query(
        np.moveaxis(beta, 0, -1), distance_upper_bound=2 * cell
    )
    return np.isfinite(distance)


def _source_size(fit: BandFit, pixel: float) -> float:
    """The rms radius of the source's core in arcseconds, once smoothed by an image `pixel`."""
    source = scipy.ndimage.gaussian_filter(fit.source, pixel / fit.source_grid.pixel_scale)
    core = np.maximum(source - _CORE_LEVEL * source.max(), 0)
    if not core.any():
        return 0.0
    x, y = (c - np.average(c, weights=core) for c in fit.source_grid.coordinates())
    return math.sqrt(np.average(x**2 + y**2, weights=core))
