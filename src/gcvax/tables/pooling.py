"""Several series in one table: which columns tell them apart."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from gcvax.column_names import SOURCE, is_like
from gcvax.tables.reader import Columns, Table

MOST_LABELS, MOST_TRIED = 3, 8  # columns that are named together, and that are considered
EXAMINED = 100_000  # rows
FEWEST_IN_A_SERIES = 4  # rows, on average
MANY_REPEATS = 5  # rows for each repeated time, up to which they suggest several series (judged)
FEW_LEFT = 50  # repeats for each that labels may leave, as rows written twice do (judged)
NEARLY_ALWAYS = 0.9  # which allows for absent rows


def group_numbers(groups: Sequence[Sequence[str]], count: int) -> tuple[list[str], np.ndarray]:
    """The name of each group, in order of appearance, and the number of each row's. With no columns there is one."""
    if not groups:
        return [""], np.zeros(count, int)
    numbers: dict[tuple[str, ...], int] = {}
    rows = np.array([numbers.setdefault(key, len(numbers)) for key in zip(*groups, strict=True)], int)
    return [", ".join(key) for key in numbers], rows


def telling_apart(table: Table, columns: Columns) -> list[int]:
    """The columns of labels, beside those that group the rows already, that split them into series."""
    if not table.time or len(columns.lines) < 2 * FEWEST_IN_A_SERIES:
        return []
    rows = _Rows(table, columns)
    return (rows.by_repeats() or rows.by_signs()) if rows.labels else []


class _Rows:
    """A long table is thinned by its times, so that each series keeps the same ones."""

    def __init__(self, table: Table, columns: Columns) -> None:
        times = columns.times.astype(np.int64) if columns.is_dated else columns.times
        rows = np.flatnonzero(times <= np.partition(times, at := min(EXAMINED, len(times) - 1))[at])
        places = np.searchsorted(table.cells.lines, columns.lines[rows]).tolist()
        self.table, self.values = table, columns.values[rows]
        self.times = np.unique(times[rows], return_inverse=True)[1]
        self.groups = group_numbers(columns.groups, len(times))[1][rows]
        self.labels: dict[int, np.ndarray] = {}
        for i in self._may_be_labels():
            names, numbers = group_numbers([[table.cells.columns[i][k] for k in places]], len(rows))
            if 1 < len(names) <= len(rows) / FEWEST_IN_A_SERIES:
                self.labels[i] = numbers

    def by_repeats(self) -> list[int]:
        """The fewest that tell nearly all the rows with one time apart."""
        counts = np.unique(_paired(self.groups, self.times), return_counts=True)[1]
        if (repeats := len(self.times) - len(counts)) < len(self.times) / MANY_REPEATS:
            return []
        # Any measurement tells replicates apart too, but with far more values than there are rows at a time.
        likely = [i for i, own in self.labels.items() if self._is_a_name(i) or own.max() < 2 * counts.max()]
        tried = sorted(likely, key=lambda i: (not self._is_a_name(i), self.labels[i].max()))[:MOST_TRIED]
        left = {}
        for chosen in (list(own) for size in range(MOST_LABELS) for own in combinations(tried, size + 1)):
            split = self._split_by(chosen)
            left[tuple(chosen)] = len(split) - len(np.unique(_paired(split, self.times)))
            is_a_design = all(map(self._is_a_name, chosen)) or split.max() < 2 * counts.max() * (self.groups.max() + 1)
            if left[tuple(chosen)] <= repeats / FEW_LEFT and is_a_design:
                return sorted(chosen)
        named = [chosen for chosen in left if all(map(self._is_a_name, chosen)) and left[chosen] <= repeats / 2]
        return sorted(min(named, key=left.__getitem__, default=()))

    def by_signs(self) -> list[int]:
        """Of series with times of their own: a name that says so, a time that starts again, or values that zigzag."""
        chosen: list[int] = []
        for i in [i for i in self.labels if self._is_a_name(i) or self._is_regular(i)][:MOST_TRIED]:
            before, after = self._split_by(chosen), self._split_by([*chosen, i])
            if len(chosen) == MOST_LABELS or not before.max() < after.max() < len(after) / FEWEST_IN_A_SERIES:
                continue
            is_named = is_like(SOURCE, self.table.name(i))
            is_smoother = (2 * self._roughness(after, i) < self._roughness(before, i)).any()
            if is_named or is_smoother or 0 < self._turns(before) >= 2 * self._turns(after):
                chosen.append(i)
        return chosen

    def _may_be_labels(self) -> Iterator[int]:
        table = self.table
        for i in table.survey.columns:
            some = table.cells.columns[i][:: 1 + len(table.cells.lines) // 2000]
            is_taken = i in table.time + table.by + table.aside or table.value == [i]
            if not is_taken and (not table.survey.is_numeric(i) or len(set(some)) <= len(some) / 2):
                yield i

    def _is_a_name(self, column: int) -> bool:
        return not self.table.survey.is_numeric(column) or is_like(SOURCE, self.table.name(column))

    def _is_regular(self, column: int) -> bool:
        """Whether its labels take turns, or change only where the time starts again."""
        labels = self.labels[column]
        count, changes = labels.max() + 1, np.diff(labels) != 0
        takes_turns = changes.mean() > NEARLY_ALWAYS and np.mean(labels[count:] == labels[:-count]) > NEARLY_ALWAYS
        return bool(takes_turns or (np.diff(self.times)[changes] < 0).all())

    def _split_by(self, columns: Sequence[int]) -> np.ndarray:
        split = np.unique(self.groups, return_inverse=True)[1]
        for i in columns:
            split = np.unique(_paired(split, self.labels[i]), return_inverse=True)[1]
        return split

    def _turns(self, split: np.ndarray) -> int:
        """How often the time runs against its usual direction within a series."""
        order = np.argsort(split, kind="stable")
        steps = np.diff(self.times[order])[np.diff(split[order]) == 0]
        return int(min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))

    def _roughness(self, split: np.ndarray, label: int) -> np.ndarray:
        """Of each column of values but the label: its mean change from one time to the next within a series."""
        order = np.lexsort((self.times, split))
        values = self.values[order][:, [i != label for i in self.table.value]]
        changes = abs(np.diff(values, axis=0))[np.diff(split[order]) == 0]
        counts = np.count_nonzero(~np.isnan(changes), axis=0)
        means = np.nansum(changes, 0) / counts.clip(1)
        return np.where(means > 0, means, np.nan)  # a column that only repeats the label shows nothing


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first * (second.max() + 1) + second
