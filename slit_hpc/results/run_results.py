"""A run's posterior, and all that is worked out from it. Each part is computed on first use."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.fit.budget import Budget, error_budget
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.combination import Combination, combine_run
from slit_hpc.results.derived import source_kpc_per_arcsec
from slit_hpc.results.grading.findings import listed
from slit_hpc.results.labels import in_band
from slit_hpc.results.photometry import lens_flux_draws, magnitude
from slit_hpc.results.quasar.quantities import QuasarDraws, quasar_draws
from slit_hpc.results.source_draws import SourceDraws, SourceSum, covering_grid, measure
from slit_hpc.results.table import Row, RowsByName
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.simulation.demo import demo_mock
from slit_hpc.version import LIKELIHOOD

if TYPE_CHECKING:
    from slit_hpc.results.report.style import StyledFigure

DEFAULT_DRAWS = 100  # posterior samples at which the source is solved for
_MOST_DRAWS = 10_000  # of those, as each takes a solve
_QUASAR_DRAWS = 2000  # samples at which a quasar's quantities are computed

T = TypeVar("T", float, Array)


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The posterior of a run, which `sample_posterior` and `load_results` return.

    The chains of one folder are combined with equal weight for each r_pix. Each derived result is
    computed when it is first used. In a notebook, a run shows its grade, its table and its picture.

    Attributes:
        folder: The run's folder.
        run: The `Combination` of the chains. Its `parts` hold the `samples`, the `diagnostics` and
            the `chain` of each r_pix.
        draws: The number of posterior samples at which the source is solved for.
    """

    folder: Path
    run: Combination
    draws: int

    @classmethod
    def load(
        cls, folder: str | Path, draws: int = DEFAULT_DRAWS, plugins: Sequence[str] | None = None
    ) -> "Results":
        """Read the run in a folder, with the arguments that `load_results` describes."""
        if not (isinstance(draws, int | np.integer) and 2 <= draws <= _MOST_DRAWS):
            raise InputError(f"draws is {draws!r}; allowed: a whole number from 2 to {_MOST_DRAWS}")
        run = combine_run(Path(folder), plugins)
        if run.withheld:
            raise InputError(
                f"the job of {folder} names the plugin {', '.join(run.withheld)}, which is missing "
                "or is not one that you have run before, so it was not run. A plugin is Python "
                "code: read it, and then name it with --plugin, or with `plugins` in Python."
            )
        return cls(Path(folder), run, draws)

    def __repr__(self) -> str:
        state = f"grade {self.grade}, {'converged' if self.converged else 'not converged'}"
        return f"<Results of {self.folder}: {len(self.samples)} samples, {state}>"

    def _repr_html_(self) -> str:
        """Show the grade, the table of parameters and the picture of the fit in a notebook."""
        from slit_hpc.results.report.notebook import notebook_html

        state = "Converged." if self.converged else "Not converged."
        title, warnings = f"{self.run.headline} {state}", [*self.warnings, *self.notes]
        return notebook_html(self.grade, title, warnings, self.parameters.values(), self.plot())

    def plot(self, *, band: str | None = None) -> "StyledFigure":
        """Draw the data, the model, the residuals and the source at the most probable sample.

        Args:
            band: The name of one image of the job. By default every image is drawn.

        Returns:
            The matplotlib figure that `plot_fit` describes.
        """
        from slit_hpc.results.report.overview import fit_figure  # matplotlib is slow to import

        return fit_figure(self.job, self.best_fit, self._lens(self.best_sample), band)

    @property
    def job(self) -> Job:
        """The job that was sampled."""
        return self.run.job

    @property
    def names(self) -> list[str]:
        """The names of the sampled parameters, in the order of the columns of `samples`."""
        return list(self.run.names)

    @property
    def samples(self) -> Array:
        """The posterior samples, as a (samples, parameters) array whose rows have equal weight."""
        return self.run.samples

    @property
    def converged(self) -> bool:
        """Whether the chains are long enough to quote."""
        return self.run.converged

    @property
    def grade(self) -> str:
        """The grade: "A" (quote it), "B" (look first) or "C" (do not use). See `warnings`."""
        return self.run.grade

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the run, worst first. Each warning says what to do about it."""
        return [str(finding) for finding in self.run.warnings]

    @property
    def notes(self) -> list[str]:
        """What a reader should know of a run that another release sampled, as sentences."""
        if self.run.likelihood == LIKELIHOOD:
            return []
        notes = [
            f"This run was sampled under likelihood {self.run.likelihood}, and this release has "
            f"likelihood {LIKELIHOOD}. Its samples are unchanged, but a new run may differ."
        ]
        if relearnt := [fit.r_pix for fit in self.run.fits if fit.is_relearnt]:
            notes.append(
                f"The stored weights at r_pix {listed(relearnt)} no longer suit the solver, so the "
                "pictures use weights that were learnt again at the stored best fit."
            )
        return notes

    @cached_property
    def parameters(self) -> dict[str, Row]:
        """The `Row` of each sampled and derived parameter, by a name such as "mass0.theta_E".

        A row has the `mean`, `sd`, `median`, `lower` and `upper` of the posterior, and the 95%
        `upper_limit` of a strength that may be zero.
        """
        rows = [
            Row.of(name, "sampled", column, self.run.truth.get(name))
            for name, column in zip(self.names, self.samples.T, strict=True)
        ]
        rows += self.run.derived.values()
        limits = self.run.upper_limits
        return RowsByName({r.name: replace(r, upper_limit=limits.get(r.name)) for r in rows})

    @cached_property
    def source_properties(self) -> dict[str, Row]:
        """The `Row` of the source's magnification, half-light radius and magnitude, by name.

        Among several images, each name ends with an image's, as in "source.magnitude.F814W". An
        image that does not show the source has no rows.
        """
        truths: dict[str, float] = {}
        if self.true_source and (true_theta := self.run.true_theta) is not None:
            field = self.job.observation.grid
            truths = self._sizes(*measure(self.true_source, self._lens(true_theta), field))
        rows = []
        for band in self.job.bands.values():
            source = self.sources[band.name]
            if band.name in self.detected and np.isfinite(source.magnification).all():
                draws = self._sizes(source.magnification, source.half_light_radius)
                if band.origin.zero_point is not None:
                    draws["magnitude"] = magnitude(source.flux, band.origin.zero_point)
                rows += [
                    Row.of(
                        in_band(f"source.{key}", self.job, band), "source", values, truths.get(key)
                    )
                    for key, values in draws.items()
                ]
        return {row.name: row for row in rows}

    @cached_property
    def detected(self) -> list[str]:
        """The names of the images that show the source.

        A job with one image and no quasar always lists that image, as its grade says whether there
        is a source.
        """
        bands = self.job.bands
        if not (self.job.is_multiband or self.job.quasar):
            return [band.name for band in bands.values()]
        diagnostics, arcs = self.run.fits[-1].signs, dict.fromkeys(bands, 0.0)
        for label, of_band in zip(bands, diagnostics.bands, strict=True):
            owner = self.job.source_owner(label)
            arcs[owner] = math.hypot(arcs[owner], of_band.arcs)
        least = GRADING.arc_significance.c
        return [b.name for k, b in bands.items() if arcs[self.job.source_owner(k)] >= least]

    @cached_property
    def lens_magnitudes(self) -> dict[str, Row]:
        """The `Row` of the lens galaxy's total AB magnitude, in each image with a zero point.

        The light is measured out to 30″ or 400 pixels, and extended beyond them by one Sérsic
        profile or two. The first has an index of 0.5 to 8, a second one has a prior probability of
        3/4, and the prior on the flux F is 1/F². The error shrinks quickly as the cut-out grows.
        """
        rows, space = [], ParameterSpace(self.job)
        for (label, band), fit in zip(self.job.bands.items(), self.best_fit.each, strict=True):
            if band.origin.zero_point is not None:
                values = space.values(self.best_sample, label)
                flux = lens_flux_draws(band.observation, values, fit, self.job)
                draws = magnitude(flux, band.origin.zero_point)
                name = in_band("lens.magnitude", self.job, band)
                rows += [Row.of(name, "derived", draws)] if flux.size else []
        return {row.name: row for row in rows}

    @cached_property
    def quasar(self) -> dict[str, Row]:
        """The `Row` of each quantity of a quasar, such as "quasar_B.predicted_delay", by name.

        A position's error includes 0.04 pixels for the PSF's centre, which all images share. A flux
        ratio's error includes 1.2% of each flux, for the host's nucleus.
        """
        return self.quasar_draws.rows() if self.quasar_draws else {}

    @cached_property
    def quasar_draws(self) -> QuasarDraws | None:
        """The draws of a quasar's quantities, with the lens of each, or None without a quasar."""
        if not self.job.quasar:
            return None
        rng, each = np.random.default_rng(0), _QUASAR_DRAWS // len(self.run.parts)
        parts = [
            (Astrometry(self.job, dict(posterior.pilot.quasar)), rng.choice(part.samples, each))
            for part, posterior in zip(self.run.parts, self._posteriors, strict=True)
        ]
        return quasar_draws(self.job, parts)

    @property
    def rows(self) -> list[Row]:
        """The rows of `parameters`, `lens_magnitudes`, `source_properties` and `quasar`."""
        parts = self.parameters, self.lens_magnitudes, self.source_properties, self.quasar
        return [row for part in parts for row in part.values()]

    @property
    def best_sample(self) -> Array:
        """The most probable sample of the finest r_pix, with one value for each of `names`."""
        finest = self.run.parts[-1]
        return finest.samples[np.argmax(finest.log_prob)]

    @property
    def lens(self) -> Lens:
        """The `Lens` at `best_sample`: the job's masses, and its multipoles at their best values.

        If there are multipoles, the source behind this lens is `best_fit.multipoles.source`.
        """
        return self._lens(self.best_sample).with_multipoles(self.best_fit)

    @cached_property
    def best_fit(self) -> Reconstruction:
        """The `Reconstruction` at `best_sample`, with the source, the model and the residuals."""
        return replace(self._posteriors[-1].reconstruct(self.best_sample), made_by=self)

    @cached_property
    def budget(self) -> Budget:
        """The error budget at the finest r_pix, as `budget[parameter][term]`.

        Each entry is the share of a mass parameter's variance that comes from a term such as
        "noise", "source" or "psf".
        """
        finest = self._posteriors[-1]
        return error_budget(finest.job, finest.pilot)

    @cached_property
    def curves(self) -> tuple[list[Array], list[Array]]:
        """The critical curves and the caustics at `best_sample`, as (n, 2) arrays of x and y."""
        return self._lens(self.best_sample).curves(self.job.observation.grid)

    @property
    def source(self) -> SourceDraws:
        """The source's `mean` and `scatter` over the posterior, in the job's first image."""
        return next(iter(self.sources.values()))

    @cached_property
    def sources(self) -> dict[str, SourceDraws]:
        """The source over `draws` random samples, as many from each r_pix, by the image's name."""
        fits = [*(posterior.reconstruct() for posterior in self._posteriors[:-1]), self.best_fit]
        sums = {}
        for i, band in enumerate(self.job.bands.values()):
            pixel_scale = band.observation.grid.pixel_scale / self.run.parts[-1].r_pix
            grid = covering_grid([fit.each[i].source_grid for fit in fits], pixel_scale)
            sums[band.name] = SourceSum(grid, band.observation)
        for lens, draw in self._drawn():
            for total, fit in zip(sums.values(), draw.each, strict=True):
                total.add(lens, fit)
        return {name: total.result() for name, total in sums.items()}

    @cached_property
    def true_source(self) -> Picture | None:
        """The true source if this run is of the demo lens, and otherwise None."""
        if not self.run.truth:
            return None
        demo = demo_mock()
        ours, theirs = self.job.observation.image, demo.job.observation.image
        is_demo = ours.shape == theirs.shape and np.allclose(ours, theirs, atol=1e-6)
        return demo.true_source() if is_demo else None

    @property
    def _posteriors(self) -> list[Posterior]:
        return [fit.posterior for fit in self.run.fits]

    def _sizes(self, mu: T, radius: T) -> dict[str, T]:
        """Name the magnification and the half-light radius, and add that radius in kpc if known."""
        sizes = {"magnification": mu, "half_light_radius": radius}
        if self.job.redshifts:
            sizes["half_light_radius_kpc"] = source_kpc_per_arcsec(self.job.redshifts) * radius
        return sizes

    def _lens(self, theta: Array) -> Lens:
        return Lens.at(ParameterSpace(self.job), theta)

    def _drawn(self) -> Iterator[tuple[Lens, Reconstruction]]:
        """Yield the lens and the reconstruction at random samples, as many from each r_pix."""
        rng, each = np.random.default_rng(0), max(2, math.ceil(self.draws / len(self.run.parts)))
        for part, posterior in zip(self.run.parts, self._posteriors, strict=True):
            for theta in rng.choice(part.samples, each):
                yield self._lens(theta), posterior.reconstruct(theta)


def as_results(
    results: Results | str | Path, draws: int = DEFAULT_DRAWS, plugins: Sequence[str] | None = None
) -> Results:
    """Return the run that a public function was given, and load it if that was its folder."""
    if isinstance(results, str | Path):
        return Results.load(results, draws, plugins)
    check_results(results)
    return results


def check_results(results: object) -> None:
    """Raise `InputError` unless the argument of a public function is a `Results`."""
    if not isinstance(results, Results):
        raise InputError(
            f"results is of type {type(results).__name__}; allowed: the Results that "
            "`sample_posterior` or `load_results` returns"
        )
