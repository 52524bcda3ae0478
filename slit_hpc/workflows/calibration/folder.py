"""A calibration on disk: its set-up, and one small file for each finished fit."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py

from slit_hpc.errors import InputError
from slit_hpc.io.atomic import replacing
from slit_hpc.io.chain_store.job_changes import differences, listing
from slit_hpc.io.chain_store.job_record import restore_job, store_job
from slit_hpc.io.output_file import check_new, make_folder
from slit_hpc.simulation.galaxies import read_galaxy
from slit_hpc.version import __version__
from slit_hpc.workflows.calibration.plan import Plan, Task
from slit_hpc.workflows.calibration.record import Record

FORMAT_VERSION = 1


class Folder:
    """More mocks, other r_pix and more chains extend a calibration. Any other change is refused."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.setup, self._job = path / "setup.json", path / "job.h5"
        self.summary, self.plot = path / "calibration.json", path / "calibration.png"
        make_folder(path / "fits")

    def claim(self, plan: Plan) -> None:
        """Start the plan here, or check that it is the one that was started."""
        setup = _setup(plan)
        if not self.setup.exists():
            check_new(self.summary, self.plot, *self.path.glob("fits/mock*.json"))
            if plan.job:
                with replacing(self._job) as file, h5py.File(file, "w") as stored:
                    store_job(plan.job, stored)
            _write(self.setup, setup)
            return
        old = _read(self.setup)
        changes = [f"{k} was {old.get(k)} and is {v}" for k, v in setup.items() if old.get(k) != v]
        if plan.job and not changes:
            with h5py.File(self._job, "r", locking=False) as stored:
                changes = differences(restore_job(stored), plan.job)
        if changes:
            raise InputError(
                f"{self.path} holds another calibration:{listing(changes)}\n"
                "Undo the change to resume it, or choose another --out."
            )

    def load(self, task: Task) -> Record | None:
        """The task's record, if all its methods have been tried."""
        path = self._record(task)
        if not path.exists():
            return None
        try:
            record = Record(**_read(path))
        except TypeError:
            raise InputError(f"{path} is not the record of a fit; remove it to fit again") from None
        return record if all(map(record.tried, task.methods)) else None

    def save(self, task: Task, record: Record) -> None:
        """Keep one fit."""
        _write(self._record(task), asdict(record))

    def save_summary(self, summary: dict[str, Any]) -> None:
        """Keep the tables."""
        _write(self.summary, summary)

    def _record(self, task: Task) -> Path:
        return self.path / "fits" / f"mock{task.mock:04d}-rpix{task.r_pix:g}.json"


def _setup(plan: Plan) -> dict[str, Any]:
    """Galaxies count by their pixels, so that their files may move."""
    pixels = (read_galaxy(path).values.astype("<f4").tobytes() for path in plan.recipe.galaxies)
    return {
        **asdict(plan.recipe),
        "galaxies": [hashlib.sha256(values).hexdigest()[:16] for values in pixels],
        "seed": plan.seed,
        "solver": plan.source.solver,
        "max_steps": plan.max_steps,
        "job": "given" if plan.job else "not given",
        "slit_hpc": __version__,
    }


def _write(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1).encode())


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content.pop("format_version")
    except (ValueError, KeyError, AttributeError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by `calibrate`") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format {version}; this release reads {FORMAT_VERSION}")
    return content
