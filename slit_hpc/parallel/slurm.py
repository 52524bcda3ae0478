"""What SLURM tells a running job."""

import logging
import os
import re
import subprocess
import time

log = logging.getLogger(__name__)

_MARGIN_SECONDS = 60.0  # before the time limit, which leave time for a last checkpoint


def array_index() -> int | None:
    """Return this task's number in its job array, or None outside an array."""
    text = os.environ.get("SLURM_ARRAY_TASK_ID", "")
    return int(text) if text.isdecimal() else None


def own_step() -> str | None:
    """Return the step's name, JOB.STEP, if srun started this very process, and otherwise None."""
    env = os.environ
    if env.get("SLURM_TASK_PID") != str(os.getpid()) or "SLURM_STEP_ID" not in env:
        return None
    return f"{env.get('SLURM_JOB_ID')}.{env['SLURM_STEP_ID']}"


def in_terminal_shell() -> bool:
    """Return whether this process descends from the task of `srun --pty` that has the terminal."""
    if "SLURM_PTY_PORT" not in os.environ or own_step():
        return False
    try:  # the tasks of a further srun inherit the variable, but not the terminal
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def seconds_to_work() -> float | None:
    """Return the seconds until a run must stop, or None if SLURM gives no time limit.

    That is the time that is left, less a minute, or less a quarter of it if that is shorter.
    """
    left = _seconds_left()
    return None if left is None else left - min(_MARGIN_SECONDS, left / 4)


def _seconds_left() -> float | None:
    # squeue comes first: the variable is missing before SLURM 23.02, and misses later extensions.
    job = os.environ.get("SLURM_JOB_ID")
    if job and (text := _time_left_field(job)):
        return parse_duration(text)
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if end.isdecimal():
        return int(end) - time.time()
    if job:
        log.warning("squeue did not give the job's time limit, so only a signal stops this run")
    return None


def _time_left_field(job: str) -> str | None:
    # Given the number that an array shares with its last task, squeue lists all of its tasks.
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
    unfiltered = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20, env=unfiltered)
    except (OSError, subprocess.TimeoutExpired):
        return None
    rows = (line.split() for line in done.stdout.splitlines())
    return next((row[1] for row in rows if len(row) == 2 and row[0] == job), None)


def parse_duration(text: str) -> float | None:
    """Return SLURM's [[days-]hours:]minutes:seconds in seconds, or None for UNLIMITED and such."""
    match = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text)
    if not match:
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60.0 + seconds
