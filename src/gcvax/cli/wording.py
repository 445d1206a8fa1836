"""How the commands speak: notes and doubts, on standard error."""

import logging
import sys
from collections import Counter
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


def warn_of(doubts: Iterable[Doubt], settings: Mapping[str, object], most: int | None = None) -> None:
    """Of at `most` so many of a kind. Remedies that this command lacks, has taken or would refuse are left out."""

    def voice(means: Argument | Call) -> str | None:
        if isinstance(means, Call):
            return on_the_command_line(means)
        key = means.name.replace("_", "-")
        is_taken = means.value is not None and settings.get(key) == means.value
        is_refused = key == "dof-factor" and settings.get("criterion") != "gcv"
        return None if key not in settings or is_taken or is_refused else on_the_command_line(means)

    counts: Counter[str] = Counter()
    for doubt in doubts:
        counts[doubt.kind] += 1
        if most is None or counts[doubt.kind] <= most:
            note(f"warning: {doubt.worded(voice)}")
    if most is not None and (more := sum(max(count - most, 0) for count in counts.values())):
        note(f"warning: There are {more:,} more like these, which --verbose lists.")
