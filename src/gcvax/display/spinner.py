"""Showing that long work goes on."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gcvax.compilation import notice

# Told what is being done now.
Stage = Callable[[str], None]


@contextmanager
def progress(*, shown: bool = True) -> Iterator[Stage]:
    """On a terminal or in a notebook, a line that names the current stage and counts the time."""
    if not shown or sys.stderr is None or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda stage: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    parts = SpinnerColumn(), TextColumn("{task.description}{task.fields[wait]}", markup=False), TimeElapsedColumn()
    with Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False) as line:
        task = line.add_task("Starting", wait="")
        with notice.shown_by(lambda is_shown: line.update(task, wait=" (compiling)" * is_shown)):
            yield lambda stage: line.update(task, description=stage)
