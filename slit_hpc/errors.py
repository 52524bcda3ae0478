"""The failures that a command reports in one message, each with its exit status."""


class SlitError(Exception):
    """The base of all of slit_hpc's errors. The message says all that the user needs.

    A command prints the message without a traceback, and exits with `exit_status`.
    """

    exit_status = 1


class InputError(SlitError, ValueError):
    """The input is bad. The message names the file, the key, the value and what is allowed."""

    exit_status = 2


class Busy(InputError):
    """Another process is writing the file."""


class SolveError(SlitError, ArithmeticError):
    """A solve for the source, or a fit of the lens, did not converge."""


class Stalled(SolveError):
    """A solver reached its limit on iterations, or lost its numerical precision."""


class Stopped(SlitError):
    """The run stopped cleanly, and the same command resumes it."""

    exit_status = 75
