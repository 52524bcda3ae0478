"""Take every lens of a catalogue from raw pixels to a graded posterior, or resume.

The columns are name, image, psf, band, and any flag of `init`, such as noise_map. Rows of one name
are the bands of one lens. A flag on the command line fills the cells that are blank.
"""

import argparse
from pathlib import Path

from slit_hpc.api.surveys import MAX_MEMORY, MAX_MINUTES, POPULATION_GRADES, run_survey
from slit_hpc.commands.arguments import add_pool_arguments, add_r_pix_list, number
from slit_hpc.commands.lens_flags import add_lens_flags, lens_options
from slit_hpc.commands.main import Output
from slit_hpc.data.spelling import Spelling, keys_spelt_as


def configure(parser: argparse.ArgumentParser) -> None:
    add, positive = parser.add_argument, number(0, exclusive=True)
    add("catalogue", type=Path, metavar="CATALOGUE", help="CSV, or a table that astropy reads")
    add("--out", required=True, type=Path, metavar="DIR", help="the survey's folder")
    add("--quick", action="store_true", help="stop at Laplace errors, as `optimize` does")
    add_r_pix_list(parser, "2 3; --quick takes the middle one, here 2")
    add(
        "--max-minutes",
        type=positive,
        default=MAX_MINUTES,
        metavar="M",
        help="the longest that a lens may take (default %(default)s)",
    )
    add(
        "--max-memory",
        type=positive,
        default=MAX_MEMORY,
        metavar="MB",
        help="the most memory that a lens may take (default %(default)s)",
    )
    add(
        "--population-grades",
        type=str.upper,
        choices=POPULATION_GRADES,
        default="A",
        help="the grades of the lenses whose slopes are pooled (default A)",
    )
    add(
        "--only-listed",
        action="store_true",
        help="drop from the tables the lenses that only earlier catalogues listed",
    )
    add_pool_arguments(parser)
    add("--psf", metavar="FITS", help="default: the one in the image's file")
    add(
        "--band",
        metavar="NAMES",
        help="the bands to take from a file with several, such as VIS,NIR_H or all",
    )
    add_lens_flags(parser)


def run(args: argparse.Namespace) -> Output:
    with keys_spelt_as(Spelling.FLAG):
        survey = run_survey(
            args.catalogue,
            args.out,
            quick=args.quick,
            r_pix=args.r_pix,
            max_minutes=args.max_minutes,
            max_memory=args.max_memory,
            population_grades=args.population_grades,
            only_listed=args.only_listed,
            processes=args.processes,
            psf=args.psf,
            band=args.band,
            **lens_options(args),
        )
    text = f"{survey}\nWrote {survey.catalogue}. Open {survey.gallery} to see the lenses."
    paths = {"catalogue": survey.catalogue, "gallery": survey.gallery}
    return Output(text, {**survey.summary, **paths}, survey.shortfall)
