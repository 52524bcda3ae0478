"""The best fit of a job at one source resolution, with its errors, its grade and its picture."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from tabulate import tabulate

from slit_hpc.io import job_writer
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.derived import at_best_fit, deflector_count, derived_rows, radius_to_quote
from slit_hpc.results.graded_posterior import Posterior
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.grade import headline, shows_no_lensing
from slit_hpc.results.grading.prior_bounds import CONFIDENCE, laplace_marginals, upper_limits
from slit_hpc.results.labels import unit
from slit_hpc.results.quasar.quantities import around_best_fit, as_paragraphs
from slit_hpc.results.table import Row, RowsByName

if TYPE_CHECKING:
    from slit_hpc.results.report.style import StyledFigure

_GAUSSIAN_DRAWS = 1000  # which give the error of a derived quantity to about 2%


class FitFiles(NamedTuple):
    """The files that `fit_lens` has written. Each is None if it was not written.

    Attributes:
        kept: The HDF5 file that holds the fit, from which a later fit or chain starts.
        picture: The overview picture.
        job: The job file that starts at the best fit.
        failed: Whether the picture or the job file could not be written, as on a full disk.
    """

    kept: Path | None = None
    picture: Path | None = None
    job: Path | None = None
    failed: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best fit of a job at one source resolution, as `fit_lens` returns it.

    The errors are those of a Gaussian about the best fit (the Laplace approximation), corrected
    for the posterior's shape. `sample_posterior` takes a `Fit` in place of a job, and measures
    the errors exactly. `print` gives its table and its grade, and a notebook adds its picture.

    Attributes:
        posterior: The log-posterior as a function. Its `start` is the best fit, and its
            `covariance` is that of the Gaussian.
        mode: The values of the free parameters at which the search for the lens ended. They do
            not depend on r_pix, so a fit at another resolution starts from them.
        files: The files that were written along with the fit.
    """

    posterior: Posterior
    mode: Array | None = None
    files: FitFiles = FitFiles()

    def __repr__(self) -> str:
        return (
            f"<Fit at r_pix {self.r_pix:g}: grade {self.grade}, {len(self.posterior.names)} free "
            f"parameters, chi2_nu {self.reconstruction.overall_chi2_nu:.3f}>"
        )

    def __str__(self) -> str:
        return self.summary()

    @property
    def job(self) -> Job:
        """The job that was fitted, with its starting values unchanged."""
        return self.posterior.job

    @property
    def deflectors(self) -> int:
        """The number of galaxies and haloes in the mass model."""
        return deflector_count(self.job)

    @property
    def r_pix(self) -> float:
        """The number of source pixels across an image pixel."""
        return self.posterior.r_pix

    @property
    def lens(self) -> Lens:
        """The `Lens` at the best fit: the job's masses, and its multipoles at their best values.

        If there are multipoles, the source behind this lens is `reconstruction.multipoles.source`.
        """
        return self.posterior.smooth_lens.with_multipoles(self.reconstruction)

    @property
    def reconstruction(self) -> Reconstruction:
        """The source, the model image with its parts, and the residuals at the best fit."""
        return self.posterior.best_fit

    @property
    def grade(self) -> str:
        """The grade. A means "quote it", B "look first", and C "do not use"."""
        return self.posterior.grade

    @property
    def warnings(self) -> list[str]:
        """The reasons for the grade, worst first, each with what to do about it."""
        return self.posterior.warnings

    @property
    def findings(self) -> list[Finding]:
        """The warnings as records, each with its `kind`, `text`, `advice` and `grade`."""
        return self.posterior.findings

    @property
    def headline(self) -> str:
        """The grade and its meaning as a sentence, such as "Grade A: quote it."."""
        return headline(self.findings)

    @cached_property
    def parameters(self) -> dict[str, Row]:
        """The summary of every free and derived parameter, by name, as in `Results.parameters`.

        The `mean` and the `median` of a free parameter are its best value, and `lower` and `upper`
        lie one `sd` from it, or at the prior's bound if that is nearer. A derived quantity, such
        as "mass0.axis_ratio", also has its value at the best fit, and takes its error from
        `draws`. A strength that the data allow to be zero has a 95% `upper_limit`.
        """
        truth = [self.job.truth.get(name) for name in self.posterior.names]
        true_theta = None if None in truth else np.array(truth)
        derived = derived_rows(self.job, self.draws, true_theta)
        rows = self._free_rows() + at_best_fit(self.job, derived, self.posterior.start)
        limits = upper_limits(self.job, laplace_marginals(self.job, self.posterior.pilot))
        return RowsByName({r.name: replace(r, upper_limit=limits.get(r.name)) for r in rows})

    @cached_property
    def quasar(self) -> dict[str, Row]:
        """The summary of a quasar's images, such as "quasar_B.predicted_delay", and of H0.

        It is empty for a job with no `[quasar]` table.
        """
        return around_best_fit(self.job, self.posterior.pilot).rows() if self.job.quasar else {}

    @property
    def rows(self) -> list[Row]:
        """The whole table: the rows of `parameters`, and then those of `quasar`."""
        return [*self.parameters.values(), *self.quasar.values()]

    @cached_property
    def draws(self) -> Array:
        """Seeded draws from the Gaussian about the best fit, with the shape (1000, parameters).

        A draw that falls beyond a bound of the priors is moved onto that bound.
        """
        best, covariance = self.posterior.start, self.posterior.covariance
        draws = np.random.default_rng(0).multivariate_normal(best, covariance, _GAUSSIAN_DRAWS)
        return draws.clip(*self._bounds())

    @property
    def best_job(self) -> Job:
        """A copy of the job that starts at the best fit, under the same priors."""
        space = self.posterior.space
        inside = np.clip(self.posterior.start, space.lower, space.upper)
        return self.job.with_values(dict(zip(space.names, inside, strict=True)))

    def save_job(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write the job with the best fit as its starting values.

        Args:
            path: A name that ends in ".toml" gets a job file that refers to the job's own data
                files. Any other name is a folder, which gets `job.toml` and copies of the data. A
                job that was made from arrays needs a folder.
            overwrite: Whether files that exist may be replaced.

        Returns:
            The path of the job file.

        Raises:
            InputError: The name is taken, or the data exist only in memory and `path` is no folder.
        """
        path = Path(path).expanduser()
        write = job_writer.write_job if path.suffix.lower() == ".toml" else job_writer.save_job
        return write(self.best_job, path, overwrite=overwrite)

    def summary(self) -> str:
        """Return the text that `optimize` prints: the values, the reduced χ² and the grade.

        If the image shows no lensing, the values mean nothing and are left out.
        """
        lines = []
        if not shows_no_lensing(self.findings):
            cells = [
                [row.name, *_value_and_error(row), row.unit] for row in self.parameters.values()
            ]
            sides = "left", "right", "left", "left"
            lines.append(tabulate(cells, tablefmt="plain", colalign=sides, disable_numparse=True))
            lines += radius_to_quote(deflector_count(self.job), self.parameters)
        if self.quasar:
            lines += ["", as_paragraphs(self.job, self.quasar), ""]
        lines += [f"{self.reconstruction.chi2_text()} at r_pix {self.r_pix:g}", self.headline]
        return "\n".join(lines)

    def plot(self, *, band: str | None = None) -> "StyledFigure":
        """Draw the data, the model, the residuals, the arcs alone and the source.

        Args:
            band: The name of one of several images. By default all are drawn.

        Returns:
            A matplotlib figure, which you can restyle and then write with its `savefig`.
        """
        from slit_hpc.results.report.overview import fit_figure  # matplotlib is slow to import

        return fit_figure(self.job, self.reconstruction, self.posterior.smooth_lens, band)

    def _repr_html_(self) -> str:
        from slit_hpc.results.report.notebook import notebook_html

        rows = [] if shows_no_lensing(self.findings) else self.rows
        return notebook_html(self.grade, self.headline, self.warnings, rows, self.plot())

    def _free_rows(self) -> list[Row]:
        best, sd = self.posterior.start, self.posterior.covariance.diagonal() ** 0.5
        lower, upper = np.clip([best - sd, best + sd], *self._bounds())
        table = np.column_stack([best, sd, best, lower, upper]).tolist()
        return [
            replace(Row(name, "sampled", unit(name), *numbers), truth=self.job.truth.get(name))
            for name, numbers in zip(self.posterior.names, table, strict=True)
        ]

    def _bounds(self) -> tuple[Array, Array]:
        """The priors' lower and upper bounds, which an angle that wraps does not have."""
        space, wraps = self.posterior.space, self.posterior.pilot.periods > 0
        return np.where(wraps, -np.inf, space.lower), np.where(wraps, np.inf, space.upper)


def _value_and_error(row: Row) -> tuple[str, str]:
    if row.upper_limit is None:
        return row.rounded(row.mean), f"+- {row.rounded(row.sd)}"
    return row.limit(), f"with {CONFIDENCE:.0%} probability"
