"""What the kinds share: how an order is given, and what each reports."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from typer import BadParameter

from gcvax.doubts import Doubt

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Report(NamedTuple):
    summary: dict[str, Any]
    lines: list[str]
    doubts: Sequence[Doubt]
    frame: Callable[[], "pd.DataFrame"]
    figure: Callable[[], "Figure"]


def _count_or_auto(text: str | None) -> int | str | None:
    if text is None or text == "auto":
        return text
    if not text.isdecimal():
        raise BadParameter(f"{text!r} is neither a whole number nor auto.")
    return int(text)


COUNT_OR_AUTO: dict[str, Any] = {"callback": _count_or_auto, "metavar": "N|auto"}
