"""Lines from standard input as they arrive, until its end or a signal."""

import codecs
import os
import queue
import signal
import threading
from collections.abc import Iterator, Sequence

from gcvax.tables.dialect import Dialect
from gcvax.tables.reader import LINE_END
from gcvax.tables.sources import encoding_of

LONGEST_LINE = 2**20


class Feed:
    """Yields all the lines that are waiting, and an empty list now and then while there are none.

    SIGINT and SIGTERM end it between two batches, so that none is half taken.
    """

    def __init__(self, dialect: Dialect, names: Sequence[str]) -> None:
        self.dialect, self.names = dialect, names
        self.signal: int | None = None
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: setattr(self, "signal", number))

    def __iter__(self) -> Iterator[list[str]]:
        blocks: queue.Queue[bytes] = queue.Queue(4)
        threading.Thread(target=_read, args=(blocks,), daemon=True).start()
        decoder, head, rest, after_return = None, b"", "", False
        while self.signal is None:
            try:
                block = blocks.get(timeout=0.1)
            except queue.Empty:
                yield []
                continue
            ended = not block
            if decoder is None:
                if len(head := head + block) < 4 and not ended:  # too little to show a byte-order mark
                    continue
                decoder, block = (
                    codecs.getincrementaldecoder(encoding_of(head, self.dialect, self.names))("replace"),
                    head,
                )
            text = decoder.decode(block, ended)
            # A line is taken at its carriage return, and a line feed may follow in the next block.
            text, after_return = (
                text.removeprefix("\n") if after_return else text,
                text.endswith("\r") if text else after_return,
            )
            *lines, rest = LINE_END.split(rest + text)
            if len(rest) > LONGEST_LINE:
                raise ValueError("The input has a line of over a million characters. It should be one row per line.")
            yield [*lines, rest] if ended and rest else lines
            if ended:
                return


def _read(blocks: queue.Queue[bytes]) -> None:
    try:
        while block := os.read(0, 2**16):
            blocks.put(block)
    finally:
        blocks.put(b"")
