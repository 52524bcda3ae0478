"""Following a run, combining and reading its chains, and writing its report and its exports."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from slit_hpc.results.combination import Combination, combine_run, write_posterior
from slit_hpc.results.run_results import DEFAULT_DRAWS, Results, as_results
from slit_hpc.results.run_tables import combination_data as combination_data
from slit_hpc.results.run_tables import combination_text as combination_text

if TYPE_CHECKING:
    from slit_hpc.api.status import SurveyStatus
    from slit_hpc.results.status import RunStatus

log = logging.getLogger(__name__)


def run_status(folder: str | Path) -> "RunStatus | SurveyStatus":
    """Find how far a run or a survey has got, as `slit-hpc status` does. This never disturbs it.

    Args:
        folder: The folder of a run or of a survey, finished or in progress.

    Returns:
        A `RunStatus` with the state and the convergence of each chain, or a `SurveyStatus` with the
        counts of the lenses. Print either for the command's text.

    Raises:
        InputError: The folder holds neither chains nor a survey.
    """
    from slit_hpc.api.status import read_status

    return read_status(Path(folder))


def combine_chains(folder: str | Path, *, plugins: Sequence[str] | None = None) -> Combination:
    """Combine a run's chains into posterior.h5 in its folder, as `slit-hpc combine` does.

    Each r_pix has the same weight, however long its chain is. Each warning is logged.

    Args:
        folder: The run's folder.
        plugins: Files or modules to run in place of those that the run's job names.

    Returns:
        The combined samples, with their summaries, their grade and the path of the `file`.

    Raises:
        InputError: The folder holds no samples, or chains of different jobs or likelihoods, or a
            posterior.h5 of another likelihood.
    """
    combination = combine_run(folder, plugins)
    write_posterior(combination, combination.file)
    for finding in combination.warnings:
        log.warning("%s", finding)
    return combination


def load_results(
    folder: str | Path, draws: int = DEFAULT_DRAWS, plugins: Sequence[str] | None = None
) -> Results:
    """Read a finished run, or the last checkpoints of one in progress.

    Args:
        folder: The run's folder.
        draws: The number of posterior samples at which the source is solved for, when its mean and
            scatter are first needed. It may be from 2 to 10,000.
        plugins: Files or modules to run in place of those that the run's job names. By default a
            plugin is run only if you have loaded it with a job before.

    Returns:
        The chains, combined with equal weight for each r_pix.

    Raises:
        InputError: The folder holds no samples, or chains of different jobs or likelihoods, or its
            job names a plugin that is not yours.
    """
    return Results.load(folder, draws, plugins)


def write_report(results: Results | str | Path, folder: str | Path | None = None) -> Path:
    """Write the HTML page, the figures and the tables, as `slit-hpc report` does.

    Args:
        results: A run from `sample_posterior` or `load_results`, or the folder of a run or of one
            lens of a survey. A lens that has only a quick fit gets a shorter report.
        folder: A new or empty folder, or that of an earlier report. The default is `report` within
            the run's folder.

    Returns:
        The path of the page.

    Raises:
        InputError: There is nothing to report, or `folder` holds other files.
    """
    from slit_hpc.api.reports import make_report  # matplotlib is slow to import

    return make_report(results, folder).page


def export_results(
    results: Results | str | Path, kind: str, folder: str | Path | None = None
) -> list[Path]:
    """Write a run's posterior for ArviZ, GetDist or COOLEST, as `slit-hpc export` does.

    Every export has the grade and the warnings in grade.txt, and also where its own library reads
    them. A grade below A is logged. A quasar's draws go into quasar_samples.csv. ArviZ and GetDist
    get the sampled and the derived parameters after burn-in, with each r_pix as one chain.

    COOLEST gets model.json, which has an entity for each mass component and then one for the
    source, on pixels up to four times finer than its grid's. The point estimates are the most
    probable sample of the finest r_pix, and samples.csv is the posterior. The image, the noise, the
    mask and the PSF lie beside it, and each further band has a folder. The model is converted to
    COOLEST's conventions as follows.

    - With a WCS, x points west and not east. Without one, x stays along the columns.
    - `e1` and `e2` become `q` and `phi`, and `gamma1` and `gamma2` become `gamma_ext` and
      `phi_ext`. The angles are in degrees, anticlockwise from +y.
    - SIS and SIE become `PEMD` with a `gamma` of 2, POINT_MASS with one of 3, and EPL with its own.
    - SHEAR and SHEAR_GAMMA_PSI become `ExternalShear`, and CONVERGENCE becomes `ConvergenceSheet`,
      provided that they are centred on the origin. Any other mass profile is refused, as COOLEST's
      library cannot evaluate it.
    - A rectangular image is padded to a square with masked pixels. A rotated image is interpolated
      so that north is up, with a warning.
    - The origin is the middle of that square, as COOLEST's library assumes. `origin_in_job` in the
      metadata gives its x and y in the job. It has an RA and a Dec if the image had a WCS.
    - The multipoles become the entity `multipoles`, after the source, which is their potential on
      pixels at the point estimate. COOLEST's library reads it but does not evaluate it, and
      samples.csv has no multipoles.
    - The lens light is the last entity, `lens_light`, before the PSF and on pixels three times
      finer than the image's. lens_light.fits has the PSF applied.
    - Point sources are no entity. point_sources.fits is their image, with the PSF applied.
    - There is no correlation of the noise and no error of the PSF, and the PSF is on the image's
      pixels. `left_out` in the metadata lists what the fit has and the export lacks, which is also
      logged.

    Args:
        results: A run from `sample_posterior` or `load_results`, or the folder of a run.
        kind: "arviz", "getdist" or "coolest". The last needs the package coolest.
        folder: A new or empty folder, or that of an earlier export. The default is a folder named
            after `kind`, within the run's.

    Returns:
        The paths of the files.

    Raises:
        InputError: `kind` is unknown, `folder` holds other files, or COOLEST cannot hold the mass.
    """
    from slit_hpc.results.exports import formats

    return formats.write_export(as_results(results), kind, folder)
