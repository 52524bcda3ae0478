"""Stopping cleanly: on USR1, TERM or Ctrl-C, and shortly before SLURM's time limit.

A request only raises inside `interruptible()`. Everywhere else it waits, so that no message
or checkpoint is ever cut in half.
"""

import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import FrameType

from slit_hpc.errors import Stopped

_REASONS = {
    signal.SIGUSR1: "received USR1",
    signal.SIGTERM: "received TERM",
    signal.SIGINT: "received Ctrl-C",
    signal.SIGALRM: "the SLURM time limit is near",
}
_RESEND_SECONDS = 0.5  # after which a signal whose handler has not run is sent again


class _Interrupt(BaseException):
    """Raised by a signal. As a BaseException, it passes any `except Exception` on its way out."""


class StopRequest:
    """Whether this process has been asked to stop, and why."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self._interruptible = False

    @contextmanager
    def listening(self) -> Iterator["StopRequest"]:
        """Handle the signals within a block. Python lets only the main thread do that."""
        numbers = _REASONS if _on_main_thread() else {}
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            with _repeating(self) if numbers else nullcontext():
                yield self
        finally:
            if numbers:
                signal.setitimer(signal.ITIMER_REAL, 0)
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def message(self) -> str:
        return f"stopped: {self.reason}. Run the same command to resume."

    def check(self) -> None:
        """Raise `Stopped` if a stop has been asked for."""
        if self.reason:
            raise Stopped(self.message) from None

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Mark a block of work that a request may abandon at any point, by raising `Stopped`."""
        try:
            try:
                self._interruptible = True
                self.check()
                yield
            finally:
                self._interruptible = False
        except BaseException:
            self.check()  # compiled code may have turned the interrupt into another error
            raise

    @contextmanager
    def sheltered(self) -> Iterator[None]:
        """Put off a request until a part of interruptible work has ended, such as a write."""
        before, self._interruptible = self._interruptible, False
        yield
        self._interruptible = before
        self.check()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or _REASONS[signal.Signals(number)]
        if self._interruptible:
            self._interruptible = False
            raise _Interrupt


@contextmanager
def _repeating(request: StopRequest) -> Iterator[None]:
    """Send a signal again, to the main thread, for as long as its handler has not run.

    Python runs handlers between bytecodes. A signal that lands after the last of those and before
    a blocking system call begins, or in another thread, would wait for that call to end.
    """
    ours, pythons = socket.socketpair()
    pythons.setblocking(False)
    main, ended = threading.get_ident(), threading.Event()

    def watch() -> None:
        while (received := ours.recv(1)) and not ended.is_set():
            if received[0] in _REASONS and not ended.wait(_RESEND_SECONDS) and not request.reason:
                signal.pthread_kill(main, received[0])

    previous = signal.set_wakeup_fd(pythons.fileno(), warn_on_full_buffer=False)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        ended.set()
        ours.shutdown(socket.SHUT_RD)
        watcher.join()
        ours.close()
        pythons.close()


@contextmanager
def killable() -> Iterator[None]:
    """Let TERM and Ctrl-C end the process at once, within a block.

    This is for a call that may never return to Python, before there is anything to save.
    """
    numbers = (signal.SIGTERM, signal.SIGINT) if _on_main_thread() else ()
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def stop_after(seconds: float) -> None:
    """Ask this process, which must be listening, to stop when `seconds` have passed."""
    if _on_main_thread():
        signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-3))


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
