"""What one rank does with a task, and how it reports a failure."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from slit_hpc.errors import SlitError
from slit_hpc.parallel.crash_report import CrashReporter
from slit_hpc.parallel.stop import StopRequest

Function = Callable[[Any], Any]

_resident: dict[str, Function] = {}


class Resident:
    """A handle to the callable that `Pool.install` built on each rank. It pickles with no data."""

    def __call__(self, task: Any) -> Any:
        return _resident["function"](task)

    def describe(self, task: Any) -> str:
        return describe(_resident["function"], task)


@dataclass(frozen=True)
class Installer:
    """A task that builds a rank's resident callable, in place of any earlier one."""

    factory: Callable[..., Function]
    arguments: tuple[Any, ...]

    def __call__(self, task: None) -> None:
        _resident.clear()
        _resident["function"] = self.factory(*self.arguments)

    def describe(self, task: None) -> str:
        return "its set-up"


class Failure(NamedTuple):
    """An error in a form that always pickles."""

    kind: type[SlitError]
    message: str
    abandoned: bool = False  # whether some rank is still busy with the same call

    @classmethod
    def of(cls, error: BaseException, where: str) -> "Failure":
        """Record an error. A `SlitError` keeps its kind, and any other adds its traceback."""
        if isinstance(error, SlitError):
            return cls(type(error), f"{where}: {error}")
        trace = "".join(traceback.format_exception(error)).rstrip()
        return cls(SlitError, f"{where}: {type(error).__name__}: {error}\n{trace}")

    def error(self) -> SlitError:
        return self.kind(self.message)


@dataclass(frozen=True)
class Runner:
    """Runs tasks on this rank."""

    rank: int
    stop: StopRequest
    reporter: CrashReporter

    def run(self, function: Function, tasks: Sequence[Any]) -> list[Any] | Failure:
        """Return the result of every task, or the first failure."""
        results, label = [], ""
        try:
            with self.stop.interruptible():
                for task in tasks:
                    label = describe(function, task)
                    self.reporter.note(f"error: rank {self.rank} died during {label}")
                    results.append(function(task))
        except (Exception, SystemExit) as error:
            return self._failure(error, label)
        finally:
            self.reporter.note("")
        return results

    def _failure(self, error: BaseException, label: str) -> Failure:
        if isinstance(error, SlitError) and self.stop.reason:
            return Failure(type(error), str(error))
        return Failure.of(error, f"rank {self.rank} failed during {label}")


def describe(function: Function, task: Any) -> str:
    """Name a task for a message, through the function's method `describe` if it has one."""
    method = getattr(function, "describe", None)
    return method(task) if method else f"the task {repr(task)[:400]}"
