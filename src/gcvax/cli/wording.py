"""How the commands speak: notes and doubts, on standard error."""

import logging
import sys
from collections.abc import Iterable, Mapping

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


def warn_of(doubts: Iterable[Doubt], settings: Mapping[str, object]) -> None:
    """Without the remedies that this command lacks, has taken already, or would refuse."""

    def voice(means: Argument | Call) -> str | None:
        if isinstance(means, Call):
            return on_the_command_line(means)
        key = means.name.replace("_", "-")
        is_taken = means.value is not None and settings.get(key) == means.value
        is_refused = key == "dof-factor" and settings.get("criterion") != "gcv"
        return None if key not in settings or is_taken or is_refused else on_the_command_line(means)

    for doubt in doubts:
        note(f"warning: {doubt.worded(voice)}")
