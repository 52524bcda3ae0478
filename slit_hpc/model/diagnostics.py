"""What a fit shows of being a real lens."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitDiagnostics:
    """Significances are in σ, with the lens galaxy's departures free to absorb what they can."""

    theta_E: float  # the mean deflection of the lensed light, in arcseconds
    arcs: float  # the significance of all the lensed light
    counter_image: float  # the same across the lens from the brightest image
    multiply_imaged: float  # the share of that signal which comes from inside the caustics
    source_size: float  # the rms radius of the source's core, over θ_E
    chi2_nu: float
    pixels: int  # fitted ones
    residual: float  # the significance of the worst lump that is left
    residual_share: float  # the structure that is left, in χ², over that of the lensed light
    residual_x: float  # of that lump
    residual_y: float
    outlier: float = 0.0  # the worst single pixel on the arcs, beyond the scatter around it
    outlier_x: float = 0.0
    outlier_y: float = 0.0
    edge_brightness: float = 0.0  # the source grid's brightest side, over the source's peak

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: theta_E {self.theta_E:.3f} arcsec, "
            f"chi2_nu {self.chi2_nu:.3f}, arcs {self.arcs:.1f} sigma, "
            f"counter_image {self.counter_image:.1f} sigma, residual {self.residual:.1f} sigma>"
        )


@dataclass(frozen=True, repr=False)
class JointDiagnostics(FitDiagnostics):
    """What all the images of a job show together of lensing, and their worst residuals."""

    grid_scatter: float = 0.0  # how far the best fit moves with the source grid's position, in σ
    bands: tuple[FitDiagnostics, ...] = ()  # of each image by itself
