"""The `[time_delays]` table: delays by position, and the priors on the sheets of mass."""

import pytest

from slit_hpc import InputError, load_job
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.quasar import TimeDelays
from tests.job_files import DATA, MASS, NOISE, Folder

QUASAR = "[quasar]\nimages = [[1.0, 0.1], [-0.6, 0.0], [0.2, 0.9], [0.4, 0.8]]\n"
REDSHIFTS = "[redshifts]\nlens = 0.5\nsource = 2\n"
MEASURED = "days = { B = 10 }\nerrors = { B = 1 }\n"
BY_POSITION = "reference = [-0.62, 0.03]\ndays = [4, -9]\nerrors = [1, 2]\n"


@pytest.fixture
def load(tmp_path):
    Folder(tmp_path)

    def read(table, top=""):
        table = "" if table is None else f"[time_delays]\n{table}"
        text = f"{top}\n[data]\n{DATA}{NOISE}{MASS}{QUASAR}{REDSHIFTS}{table}"
        (tmp_path / "job.toml").write_text(text, encoding="utf-8")
        return load_job(tmp_path / "job.toml")

    return read


def test_delays_by_position_are_those_by_letter(load):
    by_letter = load('reference = "B"\ndays = { D = 4, A = -9 }\nerrors = { D = 1, A = 2 }')
    by_position = load(BY_POSITION + "images = [[0.41, 0.77], [0.9, 0.2]]")
    assert by_position.time_delays == by_letter.time_delays


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BY_POSITION + "images = [[-1, 0.1], [0.2, 0.9]]", r"\[-1.0, 0.1\] is not .* A at \[1.0"),
        (BY_POSITION + "images = [[0.3, 0.85], [1, 0.1]]", "not the x and y of one image"),
        (BY_POSITION + "images = [[1, 0.1], [1, 0.12]]", "each image once"),
        (BY_POSITION + "images = [[1, 0.1], [-0.6, 0]]", "not the reference, B"),
        (BY_POSITION + "images = [[1, 0.1]]", "a number for each position"),
        (BY_POSITION, "time_delays.days"),
        ("images = [[-0.6, 0]]\ndays = [1]\nerrors = [1]", "needs time_delays.reference"),
        ("errors = { B = 1 }", "days is missing"),
        (MEASURED + "kappa_ext = true", "kappa_ext"),
    ],
)
def test_bad_delays_are_refused(load, table, message):
    with pytest.raises(InputError, match=message):
        load(table)


@pytest.mark.parametrize("measured", [MEASURED, ""])
@pytest.mark.parametrize(
    ("keys", "sheets"),
    [
        ("", [(0, 0.06), (1, 0.09)]),
        ("kappa_ext = 0.07\nlambda_int = false", [(0.07, 0), None]),
        ("lambda_int = { mean = 0.9, sd = 0.02 }", [(0, 0.06), (0.9, 0.02)]),
    ],
)
def test_the_sheets_have_priors_that_a_job_can_change(load, tmp_path, measured, keys, sheets):
    job = load(measured + keys)
    assert list(job.time_delays.sheets.values()) == sheets
    assert load_job(save_job(job, tmp_path / "copy")).time_delays == job.time_delays


@pytest.mark.parametrize("table", [MEASURED, None])
def test_a_job_of_format_2_has_no_sheet(load, table):
    delays = load(table, "format_version = 2").time_delays or TimeDelays()
    assert delays.sheets == {"kappa_ext": None, "lambda_int": None}
