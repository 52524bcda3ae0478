"""The failures that a command reports in one message, each with its exit status."""


class SlitError(Exception):
    """A failure whose message says all that the user needs."""

    exit_status = 1


class InputError(SlitError, ValueError):
    """Bad input. The message names the file, the key, the value and what is allowed."""

    exit_status = 2


class Busy(InputError):
    """Another process is writing the file."""


class SolveError(SlitError, ArithmeticError):
    """A solve or a fit that did not converge."""


class Stalled(SolveError):
    """A solver that reached its cap on work, or lost its precision."""


class Stopped(SlitError):
    """The run stopped cleanly, and the same command resumes it."""

    exit_status = 75
