"""Cells as numbers, with either decimal mark and any separator of thousands."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from gcvax.codes import is_customary_code
from gcvax.tables.cells import FORMULA
from gcvax.tables.dialect import AmbiguousError, Dialect, note

Problems = dict[int, str]  # what is wrong with the cell at each position

ABSENT = frozenset(["", *"- -- --- – — . ? na n/a n.a. #n/a <na> nan -nan nat null none missing".split()])  # noqa: SIM905
NOT_A_NUMBER = "is not a finite number"
UNSAVED = "it is a formula with no stored value. A spreadsheet program stores one when it saves the file"
OTHER = {".": ",", ",": "."}
FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '’])(?:\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
    )
    for mark, other in OTHER.items()
}


def is_absent(cell: str) -> bool:
    return cell.casefold() in ABSENT


def marks_of(cell: str) -> set[str]:
    """The decimal marks under which this cell is a number."""
    cell = _normal(cell)
    return {mark for mark, form in FORMS.items() if form.fullmatch(cell)}


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the cells that can tell are written with."""
    votes = [marks.pop() for cell in cells if len(marks := marks_of(cell)) == 1]
    return max(".,", key=votes.count) if votes else None


class Numbers:
    """Reads one column. `hint` is the decimal mark that the rest of the file shows."""

    def __init__(self, name: str, dialect: Dialect, hint: str | None, missing: Sequence[str] = ()) -> None:
        self.name, self.dialect, self.hint, self.mark = name, dialect, hint, dialect.decimal
        self.missing = {word.strip().casefold() for word in missing}

    def __call__(self, cells: Sequence[str]) -> tuple[np.ndarray, Problems]:
        self.mark = self.mark or self._decided(cells)
        values, problems = self._plain(cells), {}
        if values is None:
            values = np.array([self._number(cell) for cell in cells], float)
        for i in np.flatnonzero(np.isinf(values)).tolist():
            cell, values[i] = cells[i], np.nan
            if cell.casefold() not in self.missing:
                other = f" with the decimal mark {self.mark!r}" if marks_of(cell) else ""
                problems[i] = UNSAVED if cell == FORMULA else f"{cell[:40]!r} {NOT_A_NUMBER}{other}"
        for word in self.missing:
            with suppress(ValueError):
                values[(values == float(word.replace(",", "."))) | (values == self._number(word))] = np.nan
        return values, problems

    def _plain(self, cells: Sequence[str]) -> np.ndarray | None:
        with suppress(ValueError):
            if self.mark != "," and "_" not in "".join(cells):
                return np.array(cells, float)
        return None

    def _number(self, cell: str) -> float:
        """NaN if it is missing, and infinite if it is no number."""
        mark, cell = self.mark or ".", _normal(cell)
        if not (found := FORMS[mark].fullmatch(cell)):
            return np.nan if is_absent(cell) else np.inf
        return float(cell.replace(found["gap"] or " ", "").replace(",", ".").lower().replace("d", "e"))

    def _decided(self, cells: Sequence[str]) -> str | None:
        found = (cell for cell in cells if ("." in cell or "," in cell) and cell.casefold() not in self.missing)
        if mark := shown_mark(marked := list(islice(found, 200))) or shown_mark(found) or self.hint:
            return mark
        if not (example := next(filter(marks_of, marked), None)):
            return None
        # Every mark stands before three digits, as a separator of thousands would.
        mark, delimiter = "," if "," in example else ".", self.dialect.delimiter
        if mark == "." and delimiter != ";":
            return mark
        if delimiter == ";" and not any(cell.lstrip("+-").isdigit() and abs(float(cell)) > 99 for cell in cells):
            note(f"In {self.name}, {example} is read as a decimal. If it is thousands, give --decimal {OTHER[mark]}")
            return mark
        raise AmbiguousError(
            f"In {self.name}, {example!r} may hold a decimal mark or a separator of thousands. "
            f"Give --decimal {mark} for the first, or --decimal {OTHER[mark]} for the second."
        )


def warn_of_sentinels(name: str, values: np.ndarray) -> None:
    suspect = is_customary_code(values)
    rest = values[~suspect & ~np.isnan(values)]
    for sentinel in np.unique(values[suspect]) if rest.size else ():
        low, high = np.quantile(rest, [0.01, 0.99])
        if not low - (high - low) / 2 <= sentinel <= high + (high - low) / 2:
            count = np.count_nonzero(values == sentinel)
            note(
                f"warning: {name} holds {sentinel:g} in {count} of its rows, far from its other values. "
                f"If that marks a missing value, give --missing={sentinel:g}"
            )


def _normal(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
