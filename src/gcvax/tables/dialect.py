"""How a file is written, as far as the user has said or its cells have shown."""

import logging
from dataclasses import dataclass, field

note = logging.getLogger("gcvax.tables").warning
detail = logging.getLogger("gcvax.tables").info  # of what the line on how the file was read shows anyway


class AmbiguousError(ValueError):
    """The file can be read in two ways. The message names the option that settles it."""


@dataclass
class Dialect:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # the line of the column names, or 0 for none
    sheet: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    missing: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter takes one character, tab or space, but got {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal takes . or , but got {self.decimal!r}.")
