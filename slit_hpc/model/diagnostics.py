"""The measurements that show whether a fit has found a real lens, and how well it fits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitDiagnostics:
    """The evidence of lensing in the fit of one image, and the worst of its residuals.

    Significances are in σ, with the lens galaxy's departures from its smooth model free to absorb
    what they can. Positions are in arcseconds.

    Attributes:
        theta_E: The mean deflection of the lensed light, in arcseconds.
        arcs: The significance of all the lensed light.
        counter_image: The significance of the lensed light across the lens from the brightest
            image.
        multiply_imaged: The share of the lensed signal that comes from inside the caustics.
        source_size: The rms radius of the source's core, as a share of `theta_E`.
        chi2_nu: The reduced χ².
        pixels: The number of fitted pixels.
        residual: The significance of the worst lump in the residuals.
        residual_share: The χ² of the structure in the residuals, over that of the lensed light.
        residual_x: The x of the worst lump.
        residual_y: The y of the worst lump.
        outlier: How far the worst single pixel on the arcs stands out from the scatter around it.
        outlier_x: The x of that pixel.
        outlier_y: The y of that pixel.
        edge_brightness: The brightest side of the source's grid, as a share of the source's peak.
    """

    theta_E: float
    arcs: float
    counter_image: float
    multiply_imaged: float
    source_size: float
    chi2_nu: float
    pixels: int
    residual: float
    residual_share: float
    residual_x: float
    residual_y: float
    outlier: float = 0.0
    outlier_x: float = 0.0
    outlier_y: float = 0.0
    edge_brightness: float = 0.0

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: theta_E {self.theta_E:.3f} arcsec, "
            f"chi2_nu {self.chi2_nu:.3f}, arcs {self.arcs:.1f} sigma, "
            f"counter_image {self.counter_image:.1f} sigma, residual {self.residual:.1f} sigma>"
        )


@dataclass(frozen=True, repr=False)
class JointDiagnostics(FitDiagnostics):
    """The evidence of lensing in all the images of a job together, and their worst residuals.

    Attributes:
        grid_scatter: How far the best fit moves with the position of the source's grid, in σ.
        bands: The diagnostics of each image by itself.
    """

    grid_scatter: float = 0.0
    bands: tuple[FitDiagnostics, ...] = ()
