"""A calibration on disk: its set-up, and one small file for each finished fit."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py

from slit_hpc.errors import InputError
from slit_hpc.io.atomic import replacing
from slit_hpc.io.chain_store.job_changes import differences, fingerprint, listing
from slit_hpc.io.chain_store.job_record import restore_job, store_job
from slit_hpc.io.output_file import check_new, make_folder
from slit_hpc.results.provenance import FORMAT_VERSION, made_from, mismatch, read_summary
from slit_hpc.simulation.galaxies import read_galaxy
from slit_hpc.version import LIKELIHOOD, __version__
from slit_hpc.workflows.calibration.plan import Plan, Task
from slit_hpc.workflows.calibration.record import Record


class Folder:
    """The folder of a calibration.

    More mocks, other r_pix and more chains extend it. Any other change of the plan is refused.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.setup, self._job = path / "setup.json", path / "job.h5"
        self.summary, self.plot = path / "calibration.json", path / "calibration.png"
        self._made_from: dict[str, Any] = {}  # what every file of the claimed plan records
        make_folder(path / "fits")

    def claim(self, plan: Plan) -> None:
        """Start the plan here, or check that it is the one that was started."""
        setup, jobs = _setup(plan), [plan.job] if plan.job else []
        digest = hashlib.sha256(json.dumps([setup, *map(fingerprint, jobs)]).encode()).hexdigest()
        self._made_from = made_from(jobs) | {"setup": digest}
        if not self.setup.exists():
            check_new(self.summary, self.plot, *self.path.glob("fits/mock*.json"))
            if plan.job:
                with replacing(self._job) as file, h5py.File(file, "w") as stored:
                    store_job(plan.job, stored)
            self._write(self.setup, setup)
            return
        old = read_summary(self.setup)
        if old["made_from"]["likelihood"] != LIKELIHOOD:
            raise InputError(
                f"{self.path} holds a calibration that cannot be resumed: {mismatch(old, jobs)}. "
                "It is left as it is. Choose another --out."
            )
        changes = [f"{k} was {old.get(k)} and is {v}" for k, v in setup.items() if old.get(k) != v]
        if plan.job and not changes:
            with h5py.File(self._job, "r", locking=False) as stored:
                changes = differences(restore_job(stored), plan.job)
        if not (changes or self._belongs_here(old)):
            changes = ["the job's pixels, model, priors or plugins differ"]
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
        content = read_summary(path)
        if not self._belongs_here(content):
            raise InputError(
                f"{path} is a fit of another calibration or likelihood, and cannot be pooled with "
                "these. Move it away to fit that mock again."
            )
        del content["format_version"], content["made_from"]
        try:
            record = Record(**content)
        except TypeError:
            raise InputError(f"{path} is not the record of a fit; remove it to fit again") from None
        return record if all(map(record.tried, task.methods)) else None

    def save(self, task: Task, result: Record) -> None:
        """Write the record of one finished fit."""
        self._write(self._record(task), asdict(result))

    def save_summary(self, summary: dict[str, Any]) -> None:
        """Write the statistics of all the fits to calibration.json."""
        self._write(self.summary, summary)

    def _belongs_here(self, content: dict[str, Any]) -> bool:
        stored, expected = content["made_from"], self._made_from
        return all(stored.get(key) == expected[key] for key in ("likelihood", "setup"))

    def _write(self, path: Path, content: dict[str, Any]) -> None:
        whole = {"format_version": FORMAT_VERSION, "made_from": self._made_from, **content}
        with replacing(path) as file:
            file.write(json.dumps(whole, indent=1).encode())

    def _record(self, task: Task) -> Path:
        return self.path / "fits" / f"mock{task.mock:04d}-rpix{task.r_pix:g}.json"


def _setup(plan: Plan) -> dict[str, Any]:
    """The choices that must stay the same for a calibration to resume.

    FITS galaxies are known by their pixels, so that their files may move.
    """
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
