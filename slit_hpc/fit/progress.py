"""Lines of progress from the search and the fit, for a caller that waits on a single one.

The same code also runs many times over inside a calibration, a scan or a survey, which report
their own progress. So these lines are logged only where a caller has asked for them.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_narrated = ContextVar("is_narrated", default=False)


@contextmanager
def narrated() -> Iterator[None]:
    """Within this block, the search and the fit log a line for each main stage and round."""
    token = _is_narrated.set(True)
    try:
        yield
    finally:
        _is_narrated.reset(token)


def say(log: logging.Logger, message: str, *args: object) -> None:
    """Log a line of progress at the level INFO, but only inside a `narrated` block."""
    if _is_narrated.get():
        log.info(message, *args, stacklevel=2)
