"""Dates that are written alike, digit for digit, read a column at a time. It is tens of times faster than by cell."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from gcvax.tables.stamps import DATE, HOUR, MINUTE, SECOND, offset_of

MOST_SHAPES = 12


def read_alike(cells: Sequence[str], order: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whole seconds since 1970 and nanoseconds, as two rows; which cells were read; and which have a zone."""
    ticks, (is_read, is_zoned) = np.zeros((2, len(cells)), np.int64), np.zeros((2, len(cells)), bool)
    lengths = np.fromiter(map(len, cells), int, len(cells))
    for length in np.argsort(-np.bincount(lengths))[:MOST_SHAPES]:
        rows = np.flatnonzero(chosen := lengths == length)
        found = DATE.fullmatch(cells[rows[0]]) if rows.size else None
        text = "".join(compress(cells, chosen.tolist())) if found else ""
        if found and text.isascii() and (found["s"] or not found["part"]) and not found["half"]:
            ticks[:, rows], is_read[rows] = _like(
                found, np.frombuffer(text.encode(), np.uint8).reshape(-1, length), order
            )
            is_zoned[rows] = offset_of(found) is not None
    return ticks, is_read, is_zoned


def _like(found: re.Match, characters: np.ndarray, order: str) -> tuple[np.ndarray, np.ndarray]:
    """The ticks of rows of characters, and whether each is a valid date in the shape of the one found."""

    def number(group: int | str, most_digits: int = 9) -> np.ndarray:
        value = np.zeros(len(characters), np.int64)
        for place in range(*found.span(group))[:most_digits]:
            value = 10 * value + digits[:, place]
        return value

    digits = characters - np.uint8(ord("0"))
    is_digit = digits[0] <= 9
    is_alike = np.where(is_digit, digits <= 9, characters == characters[0]).all(1)
    groups = dict(zip("ymd" if len(found[1]) > 2 else order, (1, 3, 4), strict=True))
    year, month, day = (number(groups[part]) for part in "ymd")
    hour, minute, second = map(number, "hms")
    months = (12 * (year - 1970) + month - 1).view("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months) & (len(found[groups["y"]]) == 4)
    is_valid &= (year > 0) & (hour <= 24) & (minute < 60) & (second <= 60)
    offset = offset_of(found) or 0
    if found["sign"]:
        offset = int(f"{found['sign']}1") * (number("east") * HOUR + number("past") * MINUTE)
    seconds = days.view(np.int64) * 86400 + hour * 3600 + minute * 60 + second - offset // SECOND
    return np.stack([seconds, number("part") * 10 ** max(9 - len(found["part"] or ""), 0)]), is_alike & is_valid
