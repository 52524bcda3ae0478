"""Fitting every lens of a catalogue."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from slit_hpc.api.checks import as_path
from slit_hpc.api.pools import pool_on_master
from slit_hpc.data.lens_options import LensOptions
from slit_hpc.data.spelling import Spelling, keys_spelt_as

if TYPE_CHECKING:
    from astropy.table import Table

    from slit_hpc.workflows.survey.results import SurveyResults

MAX_MINUTES, MAX_MEMORY = 60, 2000  # the default limits on one lens; the memory is in MB
POPULATION_GRADES = ("A", "AB")


def run_survey(
    catalogue: "str | Path | Table",
    out: str | Path,
    *,
    quick: bool = False,
    r_pix: float | Sequence[float] | None = None,
    max_minutes: float = MAX_MINUTES,
    max_memory: float = MAX_MEMORY,
    population_grades: str = "A",
    only_listed: bool = False,
    processes: int = 1,
    psf: str | Path | None = None,
    band: str | None = None,
    **options: Unpack[LensOptions],
) -> "SurveyResults":
    """Take every lens of a catalogue from raw pixels to a graded fit, as `slit-hpc survey` does.

    A second call with the same folder fits only what is new or has changed. A lens that fails gets
    grade C with the reason, and does not stop the others. Under `mpiexec` only rank 0 returns: the
    others work for it, and then exit.

    Args:
        catalogue: An astropy `Table`, or a file of CSV or of any table that astropy reads. Its
            columns are `name`, `image`, and any of `psf`, `band` and the options of `find_lens`.
            Rows of one name are the bands of one lens. Units are converted, and a masked cell is
            blank. Images are files, which are named relative to the catalogue's file, or for a
            `Table` relative to the working directory. CSV may use commas, semicolons or tabs, in
            UTF-8, UTF-16 or the Western code page of Windows. In any other code page, letters
            beyond ASCII come out wrong.
        out: The survey's folder.
        quick: Whether to stop at the best fit and its Laplace errors, and sample no chains.
        r_pix: The source resolutions; by default 2 and 3. A quick fit takes the middle one, or
            the lower of the middle two.
        max_minutes: The longest that one lens may take in this run.
        max_memory: The most memory that one lens may take, in MB.
        population_grades: The grades of the lenses whose slopes are pooled: `"A"` or `"AB"`.
        only_listed: Whether to drop from the tables the lenses that only earlier catalogues listed.
        processes: The number of local processes, each of which fits one lens at a time.
        psf: The file of the PSF, for the rows that name none.
        band: The bands to take from a file that holds several, for the rows that name none.
        **options: Any option of `find_lens`, such as `free_slope=True`, which fills the blank cells
            of its column. Each takes one value, and a map must be a file.

    Returns:
        The table of results, the counts of each grade, the population and the files' paths.

    Raises:
        InputError: An argument is not allowed, the catalogue cannot be read, or `out` holds other
            files under the survey's names, or results of another likelihood.
    """
    with pool_on_master(processes) as pool, keys_spelt_as(Spelling.KEYWORD):
        from astropy.table import Table

        from slit_hpc.data.catalogue.lenses import read_catalogue
        from slit_hpc.data.lens_option_values import checked_switch
        from slit_hpc.workflows.survey import arguments, starting
        from slit_hpc.workflows.survey.ledger import Ledger
        from slit_hpc.workflows.survey.results import SurveyResults
        from slit_hpc.workflows.survey.run import survey_on
        from slit_hpc.workflows.survey.tables import as_astropy

        source = catalogue if isinstance(catalogue, Table) else as_path("catalogue", catalogue)
        folder = as_path("out", out)
        settings = arguments.settings_of(quick, r_pix, max_minutes, max_memory)
        grades = arguments.grades_of(population_grades, POPULATION_GRADES)
        only_listed = checked_switch("only_listed", only_listed)
        given = arguments.shared_options(psf, band, options, run_survey.__kwdefaults__ or {})
        ledger = Ledger(folder, read_catalogue(source, given), settings, grades)
        ledger.claim(source if isinstance(source, Path) else None, only_listed)
        summary = survey_on(pool, ledger, starting.start_from_rows)
        return SurveyResults(folder, as_astropy(ledger.table), summary, ledger.shortfall())
