"""Tables, plots, summaries and progress."""

import csv
import io
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import typer

from gcvax.estimators.files import atomically

PLOT_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
MOST_SHEET_ROWS = 1_048_575
Column = tuple[str, Sequence | np.ndarray]


def check_targets(context: typer.Context) -> None:
    """Refuse, before any work, an output that would overwrite an input or cannot be written."""
    given = {
        name: Path(path)
        for name in ("file", "config", "output", "plot", "checkpoint", "save_config")
        if (path := context.params.get(name))
    }
    if str(given.get("output")) == "-" and context.params.get("as_json"):
        raise ValueError("--json and --output - both want standard output. Write the table to a file.")
    if "plot" in given and given["plot"].suffix.lower() not in PLOT_FORMATS:
        raise ValueError(f"--plot must end in one of {', '.join(PLOT_FORMATS)}, but is {given['plot']}.")
    piped = str(given.get("file")) == "-" or context.info_name == "stream"
    earlier: dict[str, Path] = {}
    for name, path in given.items():
        if str(path) == "-":
            continue
        if name not in ("file", "config"):
            option = "--" + name.replace("_", "-")
            if path.is_dir() or not path.resolve().parent.is_dir():
                raise ValueError(f"{option} needs a file in a folder that exists, but is {path}.")
            clashes = [
                n for n, other in earlier.items() if _same(path, other) and (n, name) != ("config", "save_config")
            ]
            if clashes or (piped and path.is_file() and os.path.samestat(path.stat(), os.fstat(0))):
                what = "the input" if clashes[:1] in ([], ["file"]) else f"the file of --{clashes[0]}"
                raise ValueError(f"{option} {path} would overwrite {what}. Choose another name.")
        earlier[name] = path


def _same(first: Path, second: Path) -> bool:
    return first.resolve() == second.resolve() or (first.exists() and second.exists() and first.samefile(second))


def inert(name: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def finite(value: Any) -> Any:
    """None for NaN and infinity, which neither JSON nor a spreadsheet has."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(columns: Sequence[Column]) -> Iterator[Iterable]:
    for start in range(0, len(columns[0][1]), 2**16):
        parts = (values[start : start + 2**16] for _, values in columns)
        cells = (map(finite, part.tolist()) if isinstance(part, np.ndarray) else part for part in parts)
        yield from zip(*cells, strict=True)


def write_table(path: Path, columns: Sequence[Column]) -> None:
    names = [inert(name) for name, _ in columns]
    rows = chain([names], _rows(columns))
    if str(path) == "-":
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
        return
    with atomically(path) as file:
        if path.suffix.lower() == ".xlsx":
            import openpyxl

            if len(columns[0][1]) > MOST_SHEET_ROWS:
                raise ValueError(f"A worksheet holds {MOST_SHEET_ROWS:,} rows of data. Write a .csv file.")
            book = openpyxl.Workbook(write_only=True)
            sheet = book.create_sheet()
            for row in rows:
                sheet.append(["".join(filter(str.isprintable, x)) if isinstance(x, str) else x for x in row])
            book.save(file)
        else:
            # Excel takes a file for UTF-8 only by its mark, which other programs need not see for plain names.
            text = io.TextIOWrapper(file, "utf-8" if all(map(str.isascii, names)) else "utf-8-sig", newline="")
            csv.writer(text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n").writerows(
                rows
            )
            text.detach()


def write_plot(path: Path, draw: Callable[[Any], Any]) -> None:
    """`draw` gets the module of plots, and returns a figure."""
    import matplotlib

    matplotlib.use("agg")
    from gcvax.estimators import plots

    with atomically(path) as file:
        draw(plots).savefig(file, format=path.suffix[1:].lower(), dpi=150)


def report(context: typer.Context, summary: dict, text: Iterable[str]) -> None:
    if context.params["as_json"]:
        print(json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None)))
        return
    written = [f"Wrote {path}" for name in ("output", "plot") if (path := context.params[name]) and str(path) != "-"]
    print(*text, *written, sep="\n", file=sys.stderr if str(context.params["output"]) == "-" else sys.stdout)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """On a terminal, a line that names the current stage and counts the time."""
    if not sys.stderr.isatty():
        yield lambda stage: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    parts = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False) as shown:
        task = shown.add_task("Reading")
        yield lambda stage: shown.update(task, description=stage)
