"""Runs of every combination of some settings, each in a numbered folder, and one table of them all."""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from gcvax.runs.configs import dotted, value_at
from gcvax.runs.experiment import traceback_of
from gcvax.runs.record import Record, are_alike
from gcvax.runs.run import Run

TABLE, ERROR = "sweep.csv", "error.txt"


class Point(NamedTuple):
    run: Run
    record: Record
    swept: dict[str, Any]  # as the sweep's own config spells them

    def __str__(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.swept.items())


class Sweep:
    """A point keeps the folder in which it was done before, so that a sweep can be resumed or widened.

    Attributes:
        strangers: The records of points that were done there, and are not part of this sweep.
    """

    def __init__(self, runs: list[Run], keys: list[str], record: Record, *, afresh: bool) -> None:
        self._record, self._points, self._errors = record, [], dict[str, str]()
        self.strangers = [point for point in record.points() if point.is_done]
        done = {} if afresh else {point: point.read()[0] for point in self.strangers}
        numbers = (Record(record.folder / f"{number:0{len(str(len(runs) - 1))}}") for number in itertools.count())
        unused = (one for one in numbers if one not in done)
        for run in runs:
            config, own = run.config_in(record.folder), run.config_in(record.folder / "0")
            earlier = next((one for one in done if one in self.strangers and are_alike(done[one], own)), None)
            if earlier:
                self.strangers.remove(earlier)
            self._points.append(Point(run, earlier or next(unused), {key: value_at(config, key) for key in keys}))

    def complete(self, say: Callable[[str], None]) -> list[Point]:
        """Run the points that are not done, and return those that failed."""
        kept = [point.record for point in self._points if point.record.is_done and point.record not in self.strangers]
        for record in set(self._record.points()) - set(kept):
            record.remove()
        environment = self._points[0].run.environment()
        self._write(environment)
        if kept:
            say(f"{len(kept)} of {len(self._points)} points are done already.{_changes(kept, environment)}")
        for number, point in enumerate(self._points, 1):
            if point.record not in kept:
                say(f"[{number}/{len(self._points)}] {point}")
                say(f"    {self._outcome(point)}")
                self._write(environment)
        return [point for point in self._points if not point.record.is_done]

    def _outcome(self, point: Point) -> str:
        run, record, start = point.run, point.record, time.monotonic()
        config, environment = run.config_in(record.folder), run.environment()
        try:
            results = run.results()
        except (Exception, SystemExit) as error:
            record.write(config, environment, {ERROR: f"{traceback_of(error)}\n".encode()})
            self._errors[record.folder.name] = f"{type(error).__name__}: {error}".partition("\n")[0]
            return f"failed with {self._errors[record.folder.name]} (see {record.folder / ERROR})"
        record.write(config, environment, results.files, results.summary)
        return f"done in {time.monotonic() - start:.1f} s"

    def _write(self, environment: dict) -> None:
        rows = [row for row in map(self._row, self._points) if row]
        table = pd.DataFrame([_flat(**row) for row in rows]).to_csv(index=False)
        self._record.write(self._config(), environment, {TABLE: table.encode()}, rows)

    def _row(self, point: Point) -> dict | None:
        name = point.record.folder.name
        row = {"folder": name, "settings": point.swept}
        if name in self._errors:
            return row | {"error": self._errors[name]}
        return row | {"summary": point.record.summary()} if point.record.is_done else None

    def _config(self) -> dict[str, Any]:
        first = self._points[0]
        axes: dict[str, list] = {key: [] for key in first.swept}
        for point, (key, axis) in itertools.product(self._points, axes.items()):
            axis += [] if point.swept[key] in axis else [point.swept[key]]
        shared = {key: value for key, value in first.run.config_in(self._record.folder).items() if key not in axes}
        return shared | {"sweep": axes}


def _changes(kept: list[Record], environment: dict) -> str:
    """A mended fault must not cost the points that were done, but neither may they pass for results of the new code."""
    earlier = [record.read()[1] for record in kept]
    changed = [key for key, value in environment.items() if any(one.get(key, value) != value for one in earlier)]
    names = ["the code" if key == "source_sha256" else key for key in changed if key != "defaults"]
    return f" Since then, these have changed: {', '.join(names)}. --overwrite runs them again." if names else ""


def _flat(folder: str, settings: dict, summary: dict | None = None, **error: str) -> dict:
    """Lists stay in summary.json."""
    results = {key: value for key, value in dotted(summary or {}).items() if not isinstance(value, list)}
    return {"folder": folder} | settings | {f"summary.{key}": value for key, value in results.items()} | error
