"""The command-line flags that describe mocks, shared by `simulate` and `calibrate`."""

import argparse
from typing import cast

from slit_hpc.commands.arguments import number, whole_number
from slit_hpc.simulation.choices import CHOICES, MIN_PIXELS, MockChoices

_HELP = {
    "source": "the kind of procedural galaxy",
    "lens": "the mass profile, which has external shear; EPL has a free slope",
    "configuration": "where the source's centre lies",
    "camera": "pixels of 0.04, 0.05, 0.065, 0.08 and 0.1 arcsec, with an HST-like PSF and depth",
    "quasar": "add a quasar, which the job fits with this point-source profile",
    "noise": "correlation-ignored makes correlated noise and leaves it out of the job",
    "start": "rough is theta_E off by 20%%, round and unsheared, under wide priors",
    "renderer": "what traces the source; mixed gives every fourth mock to lenstronomy",
}


def add_recipe_arguments(parser: argparse.ArgumentParser, description: str) -> None:
    """Add `--seed`, and a flag for each of the `MockChoices`."""
    add = parser.add_argument_group("the mock", description).add_argument
    add("--seed", type=whole_number(0), default=0, help="sets every random choice (default 0)")
    add(
        "--galaxy",
        dest="galaxies",
        metavar="FITS",
        action="append",
        help="a sky-subtracted picture of a galaxy, to be turned and resized as a source",
    )
    for key, choices in CHOICES.items():
        spelling = str.upper if choices[0].isupper() else str.lower
        add(f"--{key}", type=spelling, choices=choices, help=_HELP[key])
    add("--lens-light", action="store_true", default=None, help="add a Sersic lens galaxy")
    add("--pixels", type=whole_number(MIN_PIXELS), metavar="N", help="the image's side")
    add("--theta-e", type=number(0), metavar="ARCSEC", help="the Einstein radius")
    add("--source-radius", type=number(0), metavar="ARCSEC", help="the source's half-light radius")
    add("--snr", type=number(0), help="the arcs' signal-to-noise, summed in quadrature")


def choices_from(args: argparse.Namespace) -> MockChoices:
    """The values of the flags that describe mocks, as keywords for the public functions."""
    return cast(MockChoices, {key: getattr(args, key) for key in MockChoices.__annotations__})
