"""Saying on a terminal that a wait is for the compiler."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

PATIENCE = 1.0  # seconds of waiting before anything is said
TEXT = "gcvax is compiling, which it does once for each kind of work"


def _on_the_last_line(is_shown: bool) -> None:
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(f"\r{TEXT}\r" if is_shown else f"\r{' ' * len(TEXT)}\r")
        sys.stderr.flush()


class _Wait:
    """Compilations that follow each other closely are one wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.show: Callable[[bool], None] = _on_the_last_line
        self.programs: set[object] = set()  # that are compiling now
        self.began = self.ended = -float("inf")
        self.timer: threading.Timer | None = None
        self.is_shown = False

    def speak(self) -> None:
        with self.lock:
            if self.programs and not self.is_shown:
                self.show(True)
                self.is_shown = True


_wait = _Wait()


def compiling(program: object) -> None:
    if not hasattr(sys.stderr, "isatty") or not sys.stderr.isatty():
        return
    with _wait.lock:
        if not _wait.programs:
            now = time.monotonic()
            _wait.began = _wait.began if now - _wait.ended < PATIENCE else now
            _wait.timer = threading.Timer(_wait.began + PATIENCE - now, _wait.speak)
            _wait.timer.start()
        _wait.programs.add(program)


def done(program: object) -> None:
    """After each call, whether it had to compile or not."""
    if program not in _wait.programs:
        return
    with _wait.lock:
        _wait.programs.discard(program)
        if _wait.programs or _wait.timer is None:
            return
        _wait.timer.cancel()
        if _wait.is_shown:
            _wait.show(False)
        _wait.ended, _wait.is_shown = time.monotonic(), False


@contextmanager
def shown_by(show: Callable[[bool], None]) -> Iterator[None]:
    """For a caller who has the terminal's last line. `show` is told when the notice begins and when it ends."""
    before, _wait.show = _wait.show, show
    try:
        yield
    finally:
        _wait.show = before
