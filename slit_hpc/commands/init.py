"""Write a commented starter job from an image and a PSF, with its mask and a preview picture.

With several images, a flag that describes an image takes one value, or one for each. Given a job
in place of the image, this searches again with the roles that you have overruled in that job.
"""

import argparse
import shlex
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from slit_hpc.api.checks import names_job
from slit_hpc.commands.arguments import gathered
from slit_hpc.commands.lens_flags import add_lens_flags, lens_options
from slit_hpc.commands.main import Output
from slit_hpc.data.lens_options import OPTIONS, Kind
from slit_hpc.data.spelling import Spelling, flag_of, keys_spelt_as

_OF_LENS = ("lens_light", "center", "theta_E", "quasar_images")  # facts that all images share
_MOST_LISTED = 4  # objects of one role in the text; the job and the JSON list them all


class _Unstated(str):
    """A flag's default, which can be told from the same word on the command line."""


def prepare(words: Sequence[str]) -> list[str]:
    per_image = {flag_of(name): option for name, option in OPTIONS.items() if option.per_image}
    files = {flag for flag, option in per_image.items() if option.takes is Kind.FILE}
    return gathered(words, per_image.keys() - files, files, words.count("--band"))


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "image",
        nargs="?",
        help="a FITS or HDF5 file with the lens near its middle, FILE.fits[EXTENSION], or a "
        "JOB.toml to search again",
    )
    add("psf", nargs="?", help="a picture of the PSF (default: the one in the image's file)")
    add(
        "--band",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "FILE"),
        help="NAME IMAGE PSF [NOISE] adds an image, and may be repeated. NAME alone picks from a "
        "file with several bands: NIR_H, VIS,NIR_H or all (default: VIS, or else all)",
    )
    add(
        "--out",
        default=_Unstated("job.toml"),
        help="the job to write (default: job.toml, or the job that is searched again)",
    )
    add("--force", action="store_true", help="replace an existing job, mask and preview")
    add_lens_flags(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.finding import preview_lens

    is_in_place = names_job(args.image) and isinstance(args.out, _Unstated)
    with keys_spelt_as(Spelling.FLAG):
        starter = preview_lens(
            args.image or None,
            args.psf or None,
            bands=[(name, tuple(files)) for name, *files in args.band],
            out=args.image if is_in_place else args.out,
            force=args.force,
            **lens_options(args),
        )
    facts = {"job": starter.job.path, "preview": starter.preview_path, **starter.facts[0]}
    lines = _lines(facts, starter.taken[0])
    data = {**facts, "taken": starter.taken[0], "warnings": starter.warnings}
    if starter.job.is_multiband:
        lines = _lines({key: facts.get(key) for key in ("job", "preview", *_OF_LENS)}, {})
        data["bands"] = {}
        for band, facts, taken in zip(
            starter.job.images, starter.facts, starter.taken, strict=True
        ):
            of_image = {key: value for key, value in facts.items() if key not in _OF_LENS}
            lines += ["", band.name, *(f"  {line}".rstrip() for line in _lines(of_image, taken))]
            data["bands"][band.name] = {**of_image, "taken": taken}
    data["objects"] = [{"label": i, **asdict(o)} for i, o in enumerate(starter.objects, start=1)]
    lines += ["", *_object_lines(data["objects"])] if starter.objects else []
    if starter.earlier_path:
        data["earlier_job"] = starter.earlier_path
        lines += ["", f"The earlier job, with any comments of yours, is {starter.earlier_path}."]
    path = shlex.quote(str(starter.job.path))
    advice = f"Look at the preview, then run: slit-hpc optimize {path}"
    return Output("\n".join([*lines, "", advice]), data)


def _lines(facts: dict[str, Any], taken: dict[str, str]) -> list[str]:
    from tabulate import tabulate

    rows = [(key, _shown(value)) for key, value in facts.items() if value is not None]
    lines = tabulate(rows, tablefmt="plain", disable_numparse=True).splitlines()
    sources = [f"Took {key} from {source}." for key, source in taken.items()]
    return [*lines, "", *sources] if sources else lines


def _object_lines(objects: Sequence[dict[str, Any]]) -> list[str]:
    """Return a line for each role, with the label and the place of each object that has it."""
    lines = []
    for role in dict.fromkeys(each["role"] for each in objects):
        named = [
            f"{o['label']}{'*' * bool(o['overrule'])} at ({o['x']:.2f}, {o['y']:.2f})"
            for o in objects
            if o["role"] == role
        ]
        more = f", and {len(named) - _MOST_LISTED} more" if named[_MOST_LISTED:] else ""
        lines.append(f"{role:<15}{', '.join(named[:_MOST_LISTED])}{more}")
    overruled = "* marks your overrules. " * any(each["overrule"] for each in objects)
    return [*lines, f"{overruled}To change a role, edit [search] or give --role X Y ROLE."]


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
