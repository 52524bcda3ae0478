"""`survey` with a quick first stage: a lens's "image" is a word that says what to do."""

import csv
import os
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from slit_hpc.commands.main import run_command
from slit_hpc.errors import InputError
from slit_hpc.workflows.survey import starting

DRIVER = (sys.executable, "-c", "from tests.survey_helpers import main; main()")


def start(rows, path, r_pix):
    from slit_hpc.io.job_writer import save_job
    from tests.run_helpers import tiny_job

    word = Path(rows[0]["image"]).read_text()
    if word == "refuse":
        raise InputError("this is no lens")
    if word == "raise":
        raise KeyError("a fault")
    if word == "crash":
        os.kill(os.getpid(), signal.SIGSEGV)
    held = np.ones(200_000_000) if word == "greedy" else None
    if word == "hang" or held is not None:
        time.sleep(600)
    job, observation = tiny_job(), tiny_job().observation
    job = replace(
        job.with_observation(replace(observation, noise=float(word) * observation.noise)),
        source=replace(job.source, r_pix=r_pix or (2,)),
        sampler=replace(job.sampler, max_steps=60),
        redshifts=(0.3, 1.5),
    )
    save_job(job, path.parent, overwrite=True)


def main():
    starting.start_from_rows = start
    run_command("survey")


def catalogue(folder, words):
    """`words` gives each name its word: a factor on the noise, or a way to fail."""
    with open(folder / "lenses.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["name", "image"])
        for index, (name, word) in enumerate(words.items()):
            if word:
                (folder / f"{index}.txt").write_text(str(word))
            writer.writerow([name, f"{index}.txt"])
    return folder / "lenses.csv"


def results(out, without=("cpu_seconds",)):
    with open(out / "catalogue.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return {row["name"]: {k: v for k, v in row.items() if k not in without} for row in rows}
