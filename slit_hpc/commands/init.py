"""Write a commented starter job from an image and a PSF, with its mask and a preview picture.

With several images, a flag that describes an image takes one value, or one for each.
"""

import argparse
import logging
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slit_hpc.commands.arguments import gathered
from slit_hpc.commands.lens_flags import FILES, NUMBERS, add_flags, images_of, start
from slit_hpc.commands.main import Output
from slit_hpc.errors import InputError

if TYPE_CHECKING:
    from slit_hpc.model.job import Band
    from slit_hpc.search.cleaning import FirstLook

log = logging.getLogger(__name__)

_OF_LENS = ("lens_light", "center", "theta_E", "quasar_images")  # facts that all images share


def prepare(words: Sequence[str]) -> list[str]:
    numbers, files = (["--" + key.replace("_", "-") for key in keys] for keys in (NUMBERS, FILES))
    return gathered(words, numbers, files, words.count("--band"))


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "image",
        nargs="?",
        help="a FITS or HDF5 file with the lens near its middle, or FILE.fits[EXTENSION]",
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
    add("--out", type=Path, default=Path("job.toml"), help="the job to write (default: job.toml)")
    add("--force", action="store_true", help="replace an existing job, mask and preview")
    add_flags(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.io.output_file import check_new
    from slit_hpc.results.grading.diagnostics import search_findings
    from slit_hpc.workflows.starter.files import StarterFiles

    path = args.out if args.out.suffix and not args.out.is_dir() else args.out / "job.toml"
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out {path}: must be a .toml file or a folder")
    images = images_of(args)
    files = StarterFiles.beside(path, list(images)).sparing(images.values())
    if not args.force:
        check_new(files.job, *files.masks, *filter(None, [files.preview]))
    job, looks, sources, masks, remarks = start(args, images, files)
    warnings = [str(finding) for finding in search_findings(looks[0].record)]
    for warning in warnings:
        log.warning("%s", warning)
    bands = list(map(_of_image, job.bands.values(), looks, masks))
    facts = {"job": path, "preview": files.preview, **bands[0]}
    lines = _lines(facts, sources[0])
    data = {**facts, "taken": sources[0], "warnings": [*remarks, *warnings]}
    if bands[1:]:
        lines = _lines({key: facts.get(key) for key in ("job", "preview", *_OF_LENS)}, {})
        data["bands"] = {}
        names = [band.name for band in job.images]
        for name, own, taken in zip(names, bands, sources, strict=True):
            data["bands"][name] = own = {k: v for k, v in own.items() if k not in _OF_LENS}
            lines += ["", name, *(f"  {line}".rstrip() for line in _lines(own, taken))]
            own["taken"] = taken
    advice = f"Look at the preview, then run: slit-hpc optimize {shlex.quote(str(path))}"
    return Output("\n".join([*lines, "", advice]), data)


def _of_image(band: "Band", look: "FirstLook", mask: Path) -> dict[str, Any]:
    noise_keys = "background_rms", "exposure_time", "noise_scale", "noise_growth", "correlation"
    noise = {key: band.origin.data.get(key) or None for key in noise_keys}
    if noise["noise_growth"] and noise["background_rms"]:  # the exposure that this stands for
        rms = noise["background_rms"] * (noise["noise_scale"] or 1)
        noise["exposure_time"] = noise["exposure_time"] or 1 / (noise["noise_growth"] * rms**2)
    return {
        "mask": mask,
        "pixel_scale": band.observation.grid.pixel_scale,
        **noise,
        "lens_light": bool(look.arcs.galaxies),
        "center": look.centre,
        "theta_E": float(look.lens[0]),
        **({"quasar_images": len(look.points)} if look.points else {}),
        "mask_radius": look.mask_radius,
        "cosmic_rays": look.masked[0],
        "neighbours": look.masked[1] + max(len(look.arcs.galaxies) - 1, 0),
    }


def _lines(facts: dict[str, Any], sources: dict[str, str]) -> list[str]:
    lines = [f"{key:<16}{_shown(value)}" for key, value in facts.items() if value is not None]
    taken = [f"Took {key} from {source}." for key, source in sources.items()]
    return [*lines, "", *taken] if taken else lines


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
