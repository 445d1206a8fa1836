"""Lines of input as they arrive, until its end or a signal."""

import codecs
import os
import queue
import signal
import threading
from collections.abc import Iterator, Sequence

from gcvax.cli.wording import note
from gcvax.tables.cells import LINE_END
from gcvax.tables.dialect import Dialect
from gcvax.tables.sources import LONGEST_LINE, encoding_of


class Feed:
    """Yields all the lines that are waiting, and an empty list now and then while there are none.

    SIGINT and SIGTERM end it between two batches, so that none is half taken. A last line with no line end
    comes by itself, and is kept in `unfinished`.
    """

    def __init__(self, descriptor: int, dialect: Dialect, names: Sequence[str]) -> None:
        self.descriptor, self.dialect, self.names = descriptor, dialect, names
        self.signal: int | None = None
        self.unfinished = ""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: setattr(self, "signal", number))

    def __iter__(self) -> Iterator[list[str]]:
        rest, count, after_return = "", 0, False
        for text in self._texts():
            # A line is taken at its carriage return, and a line feed may follow in the next block.
            *lines, rest = LINE_END.split(rest + (text.removeprefix("\n") if after_return else text))
            rest, after_return = rest[: LONGEST_LINE + 1], text.endswith("\r") if text else after_return
            yield [_unless_overlong(line, number) for number, line in enumerate(lines, count + 1)]
            count += len(lines)
        if rest and self.signal is None:
            self.unfinished = _unless_overlong(rest, count + 1)
            yield [self.unfinished]

    def _texts(self) -> Iterator[str]:
        blocks: queue.Queue[bytes] = queue.Queue(4)
        threading.Thread(target=_read, args=(self.descriptor, blocks), daemon=True).start()
        decoder, waiting = None, b""
        while self.signal is None:
            try:
                waiting += (block := blocks.get(timeout=0.1))
            except queue.Empty:
                yield ""
                continue
            if decoder is None and (len(waiting) >= 4 or not block):  # enough to show a byte-order mark
                decoder = codecs.getincrementaldecoder(encoding_of(waiting, self.dialect, self.names))("replace")
            if decoder is not None:
                yield decoder.decode(waiting, not block)
                waiting = b""
            if not block:
                return


def _unless_overlong(line: str, number: int) -> str:
    if len(line) <= LONGEST_LINE:
        return line
    note(f"Line {number} has over a million characters. The row is skipped.")
    return "#"


def _read(descriptor: int, blocks: queue.Queue[bytes]) -> None:
    try:
        while block := os.read(descriptor, 2**16):
            blocks.put(block)
    finally:
        if descriptor:
            os.close(descriptor)
        blocks.put(b"")
