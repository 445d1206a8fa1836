"""A stream's checkpoint file: it has one writer, who knows from the start that it can be written."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

import filelock

from gcvax.cli.options import Settings
from gcvax.cli.wording import note
from gcvax.files import remove_drafts
from gcvax.streams.loading import load
from gcvax.streams.online_spline import OnlineSpline


@contextmanager
def held(path: Path | None) -> Iterator[None]:
    """The lock is the operating system's, on a file beside the checkpoint, and so dies with this process."""
    if path is None:
        yield
        return
    target = path.resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        if not os.access(target.parent, os.W_OK):
            raise PermissionError(errno.EACCES, "its folder is read-only")
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"Another gcvax stream is using {path}. Stop it, or name another checkpoint.") from None
    except OSError as error:
        raise ValueError(f"The checkpoint {path} cannot be written: {error.strerror}. Name another place.") from None
    try:
        remove_drafts(target)
        yield
    finally:
        lock.release()


def resumed(path: Path, settings: Settings) -> OnlineSpline:
    """The saved stream, if no option contradicts it. Its settings become those of this run."""
    live = load(path)
    if not isinstance(live, OnlineSpline):
        raise ValueError(f"{path} holds an {type(live).__name__}, and this command runs a spline. Name another file.")
    for name, saved in ({"period": None, "harmonics": None} | live.settings).items():
        key = name.replace("_", "-")
        if key in settings.given and settings.used[key] != saved:
            is_a_flag = saved is None or isinstance(saved, bool)
            option = f"{'with' if saved else 'without'} --{key}" if is_a_flag else None
            option = f"with neither --{key} nor --no-{key}" if saved is None and name == "correlation" else option
            raise ValueError(
                f"{path} was saved {option or f'with --{key} {saved}, not {settings.used[key]}'}. "
                "Leave the option out, or start a new checkpoint."
            )
        if key in settings.used:
            settings.used[key] = saved
    note(f"Resuming {path} after {live.count} samples.")
    return live


class Saver:
    def __init__(self, path: Path | None, every: float) -> None:
        self.path, self.every, self.saved_at, self.saved_changes = path, every, monotonic(), 0
        self.has_warned = False

    def now(self, live: OnlineSpline, changes: int) -> None:
        if self.path and changes != self.saved_changes:
            live.save(self.path)
            self.saved_at, self.saved_changes = monotonic(), changes

    def if_due(self, live: OnlineSpline, changes: int) -> None:
        """On Windows a save fails for as long as another program reads the file. The next one makes up for it."""
        try:
            if monotonic() - self.saved_at >= self.every:
                self.now(live, changes)
        except PermissionError:
            if not self.has_warned:
                note(f"warning: {self.path} cannot be replaced now, and will be tried again. Is it open elsewhere?")
            self.saved_at, self.has_warned = monotonic(), True
