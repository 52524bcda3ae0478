"""What the refinement of a source returns."""

from dataclasses import astuple, dataclass, fields
from pathlib import Path

from tabulate import tabulate

from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction

_COLUMN_FORMATS = ".4f", ".4f", ".4f", ".2f", "d", ".3f"  # for the fields of a `SourceComponent`


@dataclass(frozen=True)
class SourceComponent:
    """One part of a refined source: a Sérsic ellipse and shapelets, with one centre.

    Attributes:
        x: The centre's position along x in the source plane, in arcseconds.
        y: The centre's position along y.
        R_sersic: The Sérsic profile's half-light radius, in arcseconds.
        n_sersic: The Sérsic index.
        n_max: The highest order of the shapelets.
        chi2_nu: The mean squared residual, in units of the noise, over this part's lensed images.
    """

    x: float
    y: float
    R_sersic: float
    n_sersic: float
    n_max: int
    chi2_nu: float


@dataclass(frozen=True, eq=False, repr=False)
class RefinedSource:
    """A source of analytic components. Print it for the table that `slit-hpc refine` prints.

    Attributes:
        job: The job with those components as its source. It starts at its best fit.
        components: The components, with that of the strongest peak first.
        reconstruction: The source, the model image and the residuals of `job`.
        starlet_chi2_nu: The reduced χ² of the fit with a starlet source, for comparison.
        path: The file that `job` was written to, or None.
    """

    job: Job
    components: tuple[SourceComponent, ...]
    reconstruction: Reconstruction
    starlet_chi2_nu: float
    path: Path | None = None

    @property
    def chi2_nu(self) -> float:
        """The reduced χ² of the refined model, over all the fitted pixels."""
        return self.reconstruction.overall_chi2_nu

    def __repr__(self) -> str:
        return f"<RefinedSource of {len(self.components)} component(s), chi2_nu {self.chi2_nu:.3f}>"

    def __str__(self) -> str:
        rows = [list(map(format, astuple(part), _COLUMN_FORMATS)) for part in self.components]
        heads = [field.name for field in fields(SourceComponent)]
        table = tabulate(rows, heads, "plain", disable_numparse=True, stralign="right")
        return f"{table}\nchi2_nu = {self.chi2_nu:.4f} (with starlets, {self.starlet_chi2_nu:.4f})"
