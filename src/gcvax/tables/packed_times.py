"""Times whose parts are packed into one number, such as 200101 or 235959. They jump where a part starts again."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from gcvax.tables.dialect import AmbiguousError, detail

# By the shape of the cell: each reading, and how many digits its last part has.
READINGS = {
    r"\d{1,4}": {"%H%M": 2},
    r"\d{3,4}": {"%y%m": 2},
    r"\d{6}": {"%Y%m": 2, "%y%m%d": 2, "%H%M%S": 2, "%Y%U": 2},
    r"\d{1,6}": {"%H%M%S": 2},
    r"\d{7}": {"%Y%j": 3},
    r"\d{10}": {"%Y%m%d%H": 2},
    r"\d{4}\.\d\d": {"%Y.%m": 2},
}
# The values at which each last part starts again.
ENDS = {"%m": [13], "%d": [29, 30, 31, 32], "%H": [24], "%M": [60], "%S": [60], "%U": [53, 54], "%j": [366, 367]}
CERTAIN = ("%Y%m", "%Y%j", "%Y%m%d%H", "%Y.%m")
EXAMINED = 2000
RUN_OF_PARTS = re.compile("(%[ymdHMS]){2,}$")  # each of two digits, as long as its own letters
FIRST_DAYS = {"%U": 0, "%W": 1, "%V": 1}  # of each kind of week, from Sunday
MOSTLY = 0.7  # of the turns of a last part, which must come at its end. The rest may be gaps (judged)
FEWEST = 6  # distinct cells that can show a turn


def pattern_of(name: str, cells: Sequence[str]) -> str | None:
    """The pattern that these numbers show, or None. One that is likely but not certain is asked about."""
    cells = list(dict.fromkeys(cells[:EXAMINED]))
    for shape, readings in READINGS.items():
        if len(cells) < FEWEST or not all(re.fullmatch(shape, cell) for cell in cells):
            continue
        numbers = np.unique([int(cell.replace(".", "")) for cell in cells])
        for pattern, digits in readings.items():
            if _starts_again(numbers, 10**digits, ENDS[pattern[-2:]]) and all_fit(cells, pattern):
                if pattern not in CERTAIN:
                    raise AmbiguousError(
                        f"{name} jumps like a packed time, as in {cells[0]}. "
                        f"Give --time-format {pattern} if it is one, or --time-format number."
                    )
                detail(
                    f"{name} is read as dates, like {cells[0]}. If they are plain numbers, give --time-format number"
                )
                return pattern
    return None


def parsed(cell: str, pattern: str) -> datetime:
    """`strptime`, for cells as loggers write them: without leading zeros, with 2400, or with a week and no day."""
    if (run := RUN_OF_PARTS.search(pattern)) and (digits := re.search(r"\d+$", cell)):
        cell = cell[: digits.start()] + digits[0].zfill(len(run[0]))
        if run[0].startswith("%H") and re.search(rf"240{{{len(run[0]) - 2}}}$", cell):
            return parsed(cell[: -len(run[0])] + "0" * len(run[0]), pattern) + timedelta(days=1)
    week = next((part for part in FIRST_DAYS if part in pattern), None)
    if week and not re.search("%[aAuw]", pattern):
        pattern = pattern.replace("%Y", "%G") if week == "%V" else pattern
        cell, pattern = f"{cell} {FIRST_DAYS[week]}", f"{pattern} %w"
    return datetime.strptime(cell, pattern)


def _starts_again(numbers: np.ndarray, base: int, ends: Sequence[int]) -> bool:
    """Whether the last digits run up to one of these ends, and start from their beginning."""
    crosses, steps, last = np.diff(numbers // base) > 0, np.diff(numbers), numbers % base
    if not crosses.any() or crosses.mean() > 0.5:
        return False
    step = np.median(steps[~crosses])
    is_at_the_end = (last[:-1] < max(ends)) & (last[:-1] + step >= min(ends))
    return bool(np.mean((is_at_the_end & (last[1:] <= step))[crosses]) >= MOSTLY)


def all_fit(cells: Sequence[str], pattern: str) -> bool:
    with suppress(ValueError):
        years = [parsed(cell, pattern).year for cell in cells]
        return min(years) >= 1600 and max(years) < 2200
    return False
