"""Progress on stderr: a bar on a terminal, and plain lines in a log."""

import logging
import shutil
import sys
import time

from tqdm import tqdm

log = logging.getLogger(__name__)

_LINE_SECONDS = 15.0  # between two lines in a log


class Progress:
    """Shows a chain's progress from step `first` to step `last`, which is None if not known."""

    def __init__(self, label: str, first: int, last: int | None, walkers: int) -> None:
        self._label, self._first, self._last, self._walkers = label, first, last, walkers
        self._start = self._printed = time.monotonic()
        self._bar = None
        if sys.stderr.isatty():
            columns, rows = shutil.get_terminal_size()  # tqdm hides on a terminal of unknown size
            size = {"ncols": columns - 1, "nrows": rows}
            self._bar = tqdm(desc=label, initial=first, total=last, unit=" steps", **size)

    def show(self, step: int, remark: str) -> None:
        """Report that the chain has reached `step`, with a remark on its convergence."""
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update()
        elif now - self._printed >= _LINE_SECONDS or step == self._first + 1:
            self._printed = now
            rate = (step - self._first) * self._walkers / (now - self._start)
            position = f"step {step} of {self._last}" if self._last else f"step {step}"
            parts = filter(None, (position, f"{rate:.0f} proposals/s", remark))
            log.info("%s: %s", self._label, ", ".join(parts))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
