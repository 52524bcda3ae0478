"""The scripts that run jobs on a SLURM cluster."""

from pathlib import Path

from slit_hpc.api.checks import as_path
from slit_hpc.errors import InputError
from slit_hpc.io.output_file import writing


def copy_slurm_scripts(folder: str | Path) -> list[Path]:
    """Copy the SLURM scripts into a folder, to be edited for your site.

    Args:
        folder: Where the scripts go. It is made if it does not exist.

    Returns:
        The paths of the copies, which are executable.

    Raises:
        InputError: The folder holds a script that has been edited. Nothing is then written.
    """
    folder = as_path("folder", folder)
    sources = sorted((Path(__file__).parents[1] / "slurm").iterdir())
    copies = {folder / source.name: source.read_bytes() for source in sources}
    for path, content in copies.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != content):
            raise InputError(f"{path} exists with other content; move it, or choose another folder")
    for path, content in copies.items():
        with writing(path, overwrite=True) as temporary:  # half a script would block the next try
            temporary.write_bytes(content)
            temporary.chmod(temporary.stat().st_mode | 0o111)
    return list(copies)
