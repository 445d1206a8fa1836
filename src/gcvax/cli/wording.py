"""How the commands speak: notes and doubts, on standard error."""

import logging
import sys
from collections.abc import Iterable

from gcvax.doubts import Argument, Call, Doubt


def note(message: str) -> None:
    print(f"gcvax: {message}", file=sys.stderr, flush=True)


class Notes(logging.Handler):
    """Passes on what the reader of tables has to say."""

    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def option_for(name: str) -> str:
    return "--" + name.replace("_", "-")


def on_the_command_line(means: Argument | Call) -> str | None:
    if isinstance(means, Call):
        return means.command and f"gcvax {means.command}"
    if isinstance(means.value, bool):
        return option_for(means.name if means.value else f"no_{means.name}")
    return option_for(means.name) + ("" if means.value is None else f" {means.value}")


def warn_of(doubts: Iterable[Doubt]) -> None:
    for doubt in doubts:
        note(f"warning: {doubt.worded(on_the_command_line)}")
