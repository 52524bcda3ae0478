"""Copy the SLURM scripts into a folder, to be edited for your site."""

import argparse
from pathlib import Path

from slit_hpc.commands.main import Output
from slit_hpc.errors import InputError
from slit_hpc.io.output_file import writing


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="made if it does not exist")


def run(args: argparse.Namespace) -> Output:
    sources = sorted((Path(__file__).parents[1] / "slurm").iterdir())
    copies = {args.folder / source.name: source.read_bytes() for source in sources}
    for path, content in copies.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists with other content; move it, or choose another folder")
    for path, content in copies.items():
        with writing(path, overwrite=True) as temporary:  # half a script would block the next try
            temporary.write_bytes(content)
            temporary.chmod(temporary.stat().st_mode | 0o111)
    return Output("\n".join(map(str, copies)), {"files": list(copies)})
