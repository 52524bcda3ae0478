"""Where `fit_lens` writes its files. All are checked before the fit, so that none wastes it."""

import logging
import os
from pathlib import Path
from typing import NamedTuple

from slit_hpc.api.checks import as_path
from slit_hpc.errors import InputError, SlitError
from slit_hpc.io.job_writer import has_data_files, write_job
from slit_hpc.io.output_file import check_new, make_folder
from slit_hpc.model.job import Job
from slit_hpc.results.fit import Fit, FitFiles
from slit_hpc.sampling.kept_stages import usual_folders

log = logging.getLogger(__name__)


class Destinations(NamedTuple):
    """The folder of the kept fit, and the paths of the picture and the new job. None skips one."""

    folder: Path | None
    picture: Path | None
    job: Path | None

    @classmethod
    def checked(
        cls, job: Job, keep: bool | str | Path, picture: bool | str | Path, out: str | Path | None
    ) -> "Destinations":
        """Turn the options of `fit_lens` into paths, and make the folders that they name."""
        new_job = None if out is None else _new_job_path(job, as_path("out", out))
        drawing = _picture_path(new_job or job.path or Path("job.toml"), picture)
        folder = None
        if keep is True:
            folder = _first_writable(*usual_folders(job), *([drawing.parent] if drawing else []))
            if folder is None:
                log.warning("this folder is read-only, so the fit is not kept for later commands")
        elif keep:
            make_folder(folder := as_path("keep", keep))
        return cls(folder, drawing, new_job)

    def write(self, fit: Fit, kept: Path | None) -> FitFiles:
        """Write the picture and the new job. A failure is logged, as it must not lose the fit.

        The job comes last, because once it exists the same call is refused and cannot resume.
        """
        files = FitFiles(kept)
        for kind, path, write in (("picture", self.picture, _draw), ("job", self.job, _restart)):
            try:
                if path:
                    write(fit, path)
                    files = files._replace(**{kind: path})  # type: ignore[arg-type]
            except SlitError as error:
                log.warning("%s", error)
                files = files._replace(failed=True)
        return files


def _draw(fit: Fit, path: Path) -> None:
    from slit_hpc.results.report.overview import save_overview  # matplotlib is slow to import

    save_overview(path, fit.job, fit.reconstruction, fit.posterior.smooth_lens, fit.headline)


def _restart(fit: Fit, path: Path) -> None:
    write_job(fit.best_job, path)


def _new_job_path(job: Job, path: Path) -> Path:
    if not has_data_files(job):
        raise InputError(
            f"out is {path}, but this job's data are only in memory, so no job file can refer to "
            "them. Call the fit's `save_job` with a folder, which gets the data too"
        )
    check_new(path)
    make_folder(path.parent)
    return path


def _picture_path(job_file: Path, picture: bool | str | Path) -> Path | None:
    """True puts the picture beside the job file, or else here, unless both are read-only."""
    if picture is True:
        if folder := _first_writable(job_file.parent, Path()):
            return folder / f"{job_file.stem}_fit.png"
        log.warning("this folder is read-only, so no picture is drawn; name one with --picture")
    elif picture:
        path = as_path("picture", picture)
        if path.suffix.lower() not in (".png", ".pdf"):
            raise InputError(f"the picture {path} must be a .png or a .pdf file")
        make_folder(path.parent)
        return path
    return None


def _first_writable(*folders: Path) -> Path | None:
    """A folder that is marked read-only counts as such even for root, who could write in it."""
    writable = (f for f in folders if os.access(f, os.W_OK) and f.stat().st_mode & 0o222)
    return next(writable, None)
