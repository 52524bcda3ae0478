"""Take every lens of a catalogue from raw pixels to a graded posterior, or resume.

The columns are name, image, psf, band, and any flag of `init`, such as noise_map. Rows of one name
are the bands of one lens. A flag on the command line fills the cells that are blank.
"""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_pool_arguments, add_r_pix_list, number
from slit_hpc.commands.lens_flags import add_flags, start_from_rows
from slit_hpc.commands.main import Output
from slit_hpc.parallel.launch import open_pool


def configure(parser: argparse.ArgumentParser) -> None:
    add, positive = parser.add_argument, number(0, exclusive=True)
    add("catalogue", type=Path, metavar="CATALOGUE", help="CSV, or a table that astropy reads")
    add("--out", required=True, type=Path, metavar="DIR", help="the survey's folder")
    add("--quick", action="store_true", help="stop at Laplace errors, as `optimize` does")
    add_r_pix_list(parser, "2 3; --quick takes the middle one")
    add("--max-minutes", type=positive, default=60, metavar="M", help="for a lens (default 60)")
    add("--max-memory", type=positive, default=2000, metavar="MB", help="the same (default 2000)")
    add(
        "--population-grades",
        type=str.upper,
        choices=("A", "AB"),
        default="A",
        help="of the lenses whose slopes are pooled (default A)",
    )
    add(
        "--only-listed",
        action="store_true",
        help="drop from the tables the lenses that only earlier catalogues listed",
    )
    add_pool_arguments(parser)
    add("--psf", metavar="FITS", help="default: the one in the image's file")
    add("--band", metavar="NAMES", help="from a file with several, such as VIS,NIR_H or all")
    add_flags(parser)


def run(args: argparse.Namespace) -> Output | None:
    with open_pool(args.processes) as pool:
        if pool.is_worker():
            return None
        from slit_hpc.data.catalogue.lenses import read_catalogue
        from slit_hpc.workflows.survey.ledger import Ledger
        from slit_hpc.workflows.survey.record import Settings
        from slit_hpc.workflows.survey.run import survey_on
        from slit_hpc.workflows.survey.summary import in_words

        lenses = read_catalogue(args.catalogue, add_flags(argparse.ArgumentParser()), vars(args))
        r_pix = tuple(sorted(set(args.r_pix or ())))
        settings = Settings(args.quick, r_pix, args.max_minutes, args.max_memory)
        ledger = Ledger(args.out, lenses, settings, args.population_grades)
        ledger.claim(args.catalogue, args.only_listed)
        summary = survey_on(pool, ledger, start_from_rows)
    table, page = args.out / "catalogue.csv", args.out / "index.html"
    text = "\n".join([*in_words(summary), f"Wrote {table}. Open {page} to see the lenses."])
    return Output(text, {**summary, "catalogue": table, "gallery": page}, ledger.shortfall())
