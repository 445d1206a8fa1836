"""Which column is the time, and which are values, when the user has not said."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import filterfalse, islice

import numpy as np

from gcvax.column_names import (
    COUNTER,
    DAY,
    MONTH,
    PERIOD,
    PLAINLY_TIME,
    REPLICATE,
    TIME,
    WEEK,
    YEAR,
    bare,
    error_stem,
    is_like,
)
from gcvax.tables import packed_times, time_parts
from gcvax.tables.cells import FORMULA, Cells
from gcvax.tables.dialect import AmbiguousError, Dialect
from gcvax.tables.header import Header
from gcvax.tables.numerals import Numbers, is_absent, marks_of
from gcvax.tables.stamps import TIME_OF_DAY, is_span, is_stamp

EXAMINED, MOST_PARTS = 2000, 7
NEARLY_ALL = 0.9  # of the steps, which allows for absent rows
JITTER = 0.25  # of a step, that a clock may be off by (judged)
MOSTLY = 0.75  # of the cells, which allows for rules and totals
FEWEST_ROWS = 6  # that can show one part counting within another
TELLS_MORE = 1.5  # times as many distinct times, from which further columns are parts of the time (judged)


class Survey:
    """What the first cells of each column show."""

    def __init__(self, header: Header, cells: Cells, dialect: Dialect, mark: str | None) -> None:
        self.header, self.cells, self.dialect, self.mark = header, cells, dialect, dialect.decimal or mark or "."
        self.sample, self.numbers = cache(self._sample), cache(self._numbers)
        self.columns = [i for i in range(len(header.names)) if self.sample(i)]

    def name(self, column: int) -> str:
        return self.header.names[column] or f"column {column + 1}"

    def option_for(self, column: int) -> str:
        """What picks this column on a command line."""
        return shlex.quote(self.header.names[column] or str(column + 1))

    def holds(self, column: int, kind: Callable[[str], object]) -> bool:
        """Whether most cells are of the kind that this function tells."""
        sample = self.sample(column)
        return 2 * sum(map(bool, map(kind, sample))) >= len(sample) > 0

    def is_numeric(self, column: int) -> bool:
        return self.holds(column, lambda cell: marks_of(cell) or cell.startswith(FORMULA))

    def is_ordered(self, column: int) -> bool:
        steps = self._steps(column)
        return bool(((steps >= 0).all() or (steps <= 0).all()) and (steps.any() or not steps.size))

    def is_counter(self, column: int) -> bool:
        """Numbered rows, under no name or under that of a counter."""
        steps, name = self._steps(column), self.header.names[column]
        if is_like(COUNTER, name):
            return bool(steps.size and np.mean(steps == np.median(steps)) > NEARLY_ALL and np.median(steps) in (-1, 1))
        return not name and steps.size > 4 and bool((steps == 1).all()) and self.numbers(column)[0] in (0, 1)

    def is_clockwork(self, column: int) -> bool:
        """Rising in nearly even steps, as few signals do."""
        steps = self._steps(column)
        if steps.size <= 4 or not steps.min() > 0:
            return False
        is_even = abs(steps / np.median(steps) - 1) < JITTER
        return bool(is_even.mean() > NEARLY_ALL)

    def is_whole(self, column: int) -> bool:
        """But for a few cells that hold no number, as in a row of totals."""
        numbers = self.numbers(column)
        known = numbers[~np.isnan(numbers)]
        return len(known) > MOSTLY * len(numbers) and bool((known % 1 == 0).all())

    def is_sparse(self, column: int) -> bool:
        cells = self.cells.columns[column]
        return 2 * cells.count("") > len(cells)

    def _sample(self, column: int) -> list[str]:
        cells = filterfalse(is_absent, self.cells.columns[column])
        return [cell for cell in islice(cells, 100) if cell not in self.dialect.missing]

    def _numbers(self, column: int) -> np.ndarray:
        cells = self.cells.columns[column][:EXAMINED]
        months = time_parts.as_numbers(cells)
        return Numbers("", Dialect(decimal=self.mark), self.mark)(cells)[0] if months is None else months

    def _steps(self, column: int) -> np.ndarray:
        numbers = self.numbers(column)
        return np.diff(numbers[~np.isnan(numbers)])


def likely_time(survey: Survey, taken: Sequence[int], *, optional: bool, other_remedy: str) -> tuple[list[int], bool]:
    """The columns of the time, and whether more than their place in the table speaks for them."""
    free = [i for i in survey.columns if i not in taken]
    numeric = [i for i in free if survey.is_numeric(i)]
    named = _named(survey, numeric)
    if patterned := [i for i in free if i not in numeric and _fits_the_pattern(survey, i)]:
        return patterned[:1], True
    if stamped := _stamped(survey, free, bool(named)):
        return _with_parts(survey, stamped, free), True
    if named:
        years = [i for i in named if is_like(YEAR, survey.name(i))] if is_like(DAY, survey.name(named[0])) else []
        return _with_parts(survey, [*years, *named][:1], free), True
    if not free or all(i == free[0] or not (name or survey.sample(i)) for i, name in enumerate(survey.header.names)):
        return [], True
    first, *others = numeric or free
    if survey.is_counter(first) and len(others) + len(taken) > 1 and others and survey.is_clockwork(others[0]):
        return others[:1], True
    if optional:
        is_time = survey.is_ordered(first) and (len(free) + len(taken) > 2 or survey.is_counter(first))
        return [first] * is_time, True
    if len(time := _with_parts(survey, [first], free)) > 1:
        return time, True
    ordered = [i for i in others if survey.is_ordered(i) and len(set(survey.sample(i))) > len(survey.sample(i)) / 2]
    if ordered and not survey.is_ordered(first):
        raise AmbiguousError(
            f"{survey.name(first)} is not in order and {survey.name(ordered[0])} is. Give --time{other_remedy}."
        )
    return time, is_like(COUNTER, survey.name(first))


def likely_values(survey: Survey, taken: Sequence[int], time: Sequence[int]) -> list[int]:
    """The columns of numbers, but for counters, other spellings of the time, and notes beside the table."""
    names, is_beside = survey.header.names, False
    values: list[int] = []
    for i in range(len(names)):
        if i not in survey.columns:
            is_beside = is_beside or (not names[i] and bool(values))
            continue
        is_sparse = survey.is_sparse(i)
        is_note = is_sparse and bool(values) and (is_beside or not names[i])
        is_beside = is_sparse and bool(values) and (is_beside or not survey.is_numeric(i))
        is_index = not names[i] and any(names) and i < max(time, default=1)
        if i not in taken and survey.is_numeric(i) and not is_note and not is_index:
            values.append(i)
    signals = [i for i in values if not survey.is_counter(i) and not _tells_time(survey, i)]
    return signals or values or [i for i in range(len(names)) if i not in taken and names[i]][:1]


def _fits_the_pattern(survey: Survey, column: int) -> bool:
    """Whether it holds times that only the user's pattern makes known."""
    pattern = survey.dialect.time_format or ""
    return "%" in pattern and survey.holds(
        column, lambda cell: not is_stamp(cell) and packed_times.all_fit([cell], pattern)
    )


def _tells_time(survey: Survey, column: int) -> bool:
    return is_like(TIME, survey.header.names[column]) and survey.is_clockwork(column)


def _named(survey: Survey, numeric: Sequence[int]) -> list[int]:
    """Those with the name of a time, the likeliest first. A name that says little needs values in order."""
    ranks = {}
    for column in numeric:
        name, title = survey.header.names[column], survey.header.titles[column]
        is_first, is_ordered = column == numeric[0], survey.is_ordered(column)
        is_hinted = is_like(TIME, name) or is_like(PERIOD, name) or is_like(PERIOD, title)
        if is_like(PLAINLY_TIME, name) or (is_hinted and is_ordered and (is_first or survey.is_counter(numeric[0]))):
            ranks[column] = not (is_ordered or is_first)
        elif is_hinted and survey.is_clockwork(column) and not survey.is_ordered(numeric[0]):
            ranks[column] = False
    # Beside a first column in order, an unordered "time to failure" or "T" is what was measured.
    has_a_rival = bool(numeric) and survey.is_ordered(numeric[0]) and len(numeric) == 2
    return [column for column in sorted(ranks, key=ranks.__getitem__) if not (ranks[column] and has_a_rival)]


def _stamped(survey: Survey, free: Sequence[int], has_numbers: bool) -> list[int]:
    """The first column of dates, with that of a clock if it holds whole days. One that never changes may be a label."""
    stamped = [i for i in free if survey.holds(i, is_stamp) and not survey.is_sparse(i)]
    clocks = [i for i in stamped if TIME_OF_DAY.fullmatch(survey.sample(i)[0])]
    spans = [i for i in stamped if is_span(survey.sample(i)[0])]
    dates = [i for i in stamped if i not in clocks + spans]
    varying = [i for i in dates if len(set(survey.cells.columns[i][:: 1 + len(survey.cells.lines) // EXAMINED])) > 1]
    for date in varying or dates:
        is_whole_days = all(":" not in cell.removesuffix(" 00:00:00") for cell in survey.sample(date))
        if is_whole_days and clocks:
            return [date, clocks[0]]
        if varying or not (has_numbers or clocks):
            return [date]
    return (clocks or spans * (not has_numbers))[:1]


def _with_parts(survey: Survey, time: list[int], free: Sequence[int]) -> list[int]:
    """With the neighbouring columns of whole numbers that make up the time with it.

    Raises:
        AmbiguousError: If there are some, but they are no plain calendar.
    """
    chosen = time[-1]
    if len(survey.cells.lines) < FEWEST_ROWS or len(time) > 1:
        return time
    if TIME_OF_DAY.fullmatch(survey.sample(chosen)[0]):
        return [*_days_before(survey, chosen, free), chosen]
    whole = [i for i in free if i == chosen or (survey.is_whole(i) and not is_like(REPLICATE, survey.name(i)))]
    values = {i: _ranks(survey, i) if i == chosen else survey.numbers(i) for i in whole}
    is_full = ~np.isnan(list(values.values())).any(0)
    if is_full.sum() < FEWEST_ROWS:
        return time
    values = {i: own[is_full] for i, own in values.items()}
    spare = time_parts.day_of_the_year_among({i: own for i, own in values.items() if abs(i - chosen) <= MOST_PARTS})
    order = [i for i in range(len(survey.header.names)) if i != spare or i == chosen]
    runs = (order[low : low + size] for size in range(2, MOST_PARTS + 1) for low in range(len(order) - size + 1))
    blocks = [run for run in runs if chosen in run and set(run) <= set(whole) and len(run) < len(survey.columns)]
    ranked = [_by_rank(survey, block, values) for block in blocks]
    nested = [block for block in ranked if time_parts.nest([values[i] for i in block])]

    def distinct(block: list[int]) -> int:
        return np.unique([values[i] for i in block], axis=1).shape[1]

    best = max(nested, key=distinct, default=time)
    tells_little_more = distinct(best) < TELLS_MORE * distinct(time)
    if tells_little_more and (time_parts.nest([values[chosen]]) or distinct(best) == distinct(time)):
        return time
    # A year that never changes does not tell samples apart, but makes the rest a calendar.
    best = next((block for block in nested if set(best) <= set(block) and _is_calendar(survey, block)), best)
    if not _is_calendar(survey, best):
        options = " ".join(f"--time {survey.option_for(i)}" for i in best)
        raise AmbiguousError(
            f"{survey.name(chosen)} repeats, and seems to be only a part of the time. "
            f"Give {options} to combine them, or --time with one column."
        )
    return best if spare is None or spare in best else [*best, spare]


def _by_rank(survey: Survey, block: Sequence[int], values: Mapping[int, np.ndarray]) -> list[int]:
    return [block[k] for k in time_parts.by_rank(list(map(survey.name, block)), [values[i] for i in block])]


def _ranks(survey: Survey, column: int) -> np.ndarray:
    """Its numbers, or for dates, how many different ones have come so far."""
    if survey.is_numeric(column) or not survey.holds(column, is_stamp):
        return survey.numbers(column)
    cells = np.array(survey.cells.columns[column][:EXAMINED])
    return np.append(0.5, cells[1:] != cells[:-1]).cumsum()


def _is_calendar(survey: Survey, block: Sequence[int]) -> bool:
    names, values = list(map(survey.name, block)), list(map(survey.numbers, block))
    if len(block) < 2 or (second := time_parts.second_part(names, values)) is None:
        return False
    is_month = second == "month" and (is_like(MONTH, names[1]) or np.nanmax(values[1]) >= 10 or len(block) > 2)
    is_week = second == "week" and is_like(WEEK, names[1])
    return is_month or is_week or (second == "day of the year" and is_like(DAY, names[1]))


def _days_before(survey: Survey, clock: int, free: Sequence[int]) -> list[int]:
    """The columns to the left of a clock that say which day it is."""
    for size in (3, 2):
        block = list(range(clock - size, clock))
        if set(block) <= set(free) and all(map(survey.is_whole, block)):
            block = _by_rank(survey, block, {i: survey.numbers(i) for i in block})
            if _is_calendar(survey, block):
                return block
    day = clock - 1
    return [day] if day in free and survey.is_whole(day) and is_like(DAY, survey.name(day)) else []


def errors_among(survey: Survey, values: Sequence[int]) -> dict[int, int]:
    """Each column that is named like the standard error of another and is never negative, with that other."""
    found = {}
    for before, column in zip([None, *values], values, strict=False):
        stem = error_stem(survey.header.titles[column])
        if stem is None or (survey.numbers(column) < 0).any():
            continue
        named = (i for i in values if i != column and stem == bare(survey.header.titles[i]))
        if (owner := next(named, None if stem else before)) is not None:
            found[column] = owner
    return found
