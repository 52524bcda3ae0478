"""A report of what a rank was computing when it died.

A rank that crashes or is killed cannot say so, and MPI launchers kill the master before it could.
So each rank leaves a note of its task for a small shell process, which sleeps on a pipe and prints
the note if the pipe closes without a goodbye. It shares the rank's open files, and a launcher
notices a death by their closing, so the note gets out first.
"""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress

# Standard output is the note, and the arguments are a command that ends the job.
_SCRIPT = """
trap '' INT TERM USR1 USR2 ALRM
read -r goodbye && exit
sleep 0.1  # when the whole job is being killed, this rank is not at fault
read -r note <&1 && [ -n "$note" ] && printf '%s\\n' "$note" >&2
[ $# = 0 ] || { sleep 0.3; exec "$@"; }
"""


class CrashReporter:
    """The shell process that prints a rank's note if the rank dies, and then runs `end_job`.

    Start it before MPI, as not every MPI library survives a fork.
    """

    def __init__(self, end_job: Sequence[str] = ()) -> None:
        self._note = (
            open(os.memfd_create("note"), "r+b", buffering=0)  # noqa: SIM115
            if hasattr(os, "memfd_create")
            else tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        )
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "slit-hpc-reporter", *end_job],
            stdin=subprocess.PIPE,
            stdout=self._note,
            bufsize=0,
            close_fds=False,
        )

    def note(self, line: str) -> None:
        """Set the line to print if this process dies, or none if it is empty."""
        os.pwrite(self._note.fileno(), line.replace("\n", " ").encode() + b"\n", 0)

    def dismiss(self) -> None:
        """End the shell process without a report, as this rank is ending on purpose."""
        with suppress(OSError, ValueError):
            self._shell.communicate(b"\n")
        self._note.close()
