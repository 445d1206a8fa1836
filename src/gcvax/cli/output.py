"""Where a command's results go."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from gcvax.cli.options import Settings
from gcvax.cli.wording import option_for
from gcvax.files import atomically
from gcvax.tables.writer import require_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
STANDARD = Path("-")
Plot = Annotated[Path | None, Option(help="Write a plot here: .png, .svg or .pdf.")]


@dataclass(frozen=True)
class Results:
    """The options that say what to write."""

    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", help="Write a table here: .csv, .tsv, .json, .xlsx, .parquet, or - for standard output."
        ),
    ] = None
    plot: Plot = None
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False
    verbose: Annotated[
        bool, Option("--verbose", "-v", help="Say all that was assumed and found, for every series.")
    ] = False

    def __post_init__(self) -> None:
        logging.getLogger("gcvax.tables").setLevel(logging.INFO if self.verbose else logging.WARNING)

    def check(self, source: Path, settings: Settings) -> None:
        """Refuse, before any work, what cannot be written."""
        if self.output == STANDARD and self.as_json:
            raise ValueError("--json and --output - both want standard output. Write the table to a file.")
        if self.plot and self.plot.suffix.lower() not in PLOT_FORMATS:
            raise ValueError(f"--plot must end in one of {', '.join(PLOT_FORMATS)}, but is {self.plot}.")
        if self.output:
            require_writable(self.output)
        check_targets(source, settings, output=self.output, plot=self.plot)

    def report(self, summary: dict, text: Iterable[str]) -> None:
        if self.as_json:
            with_nulls = json.loads(json.dumps(summary), parse_constant=lambda _: None)
            print(json.dumps(with_nulls))
            return
        written = [f"Wrote {path}" for path in (self.output, self.plot) if path not in (None, STANDARD)]
        print(*text, *written, sep="\n", file=sys.stderr if self.output == STANDARD else sys.stdout)


def check_targets(source: Path, settings: Settings, **targets: Path | None) -> None:
    """Refuse a file to write that has no folder, or that is an input or another output."""
    taken = {} if settings.config is None else {"config": settings.config}
    for name, path in (targets | {"save_config": settings.save_config}).items():
        if path is None or path == STANDARD:
            continue
        option = option_for(name)
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{option} needs a file in a folder that exists, but is {path}.")
        if _is_the_input(path, source):
            raise ValueError(f"{option} {path} would overwrite the input. Choose another name.")
        for other, used in taken.items():
            if _same(path, used) and (other, name) != ("config", "save_config"):
                raise ValueError(f"{option} {path} would overwrite the file of --{other}. Choose another name.")
        taken[name] = path


def _is_the_input(path: Path, source: Path) -> bool:
    if source != STANDARD:
        return _same(path, source)
    return path.is_file() and os.path.samestat(path.stat(), os.fstat(0))


def _same(first: Path, second: Path) -> bool:
    return first.resolve() == second.resolve() or (first.exists() and second.exists() and first.samefile(second))


def write_plot(path: Path, draw: Callable[[], "Figure"]) -> None:
    import matplotlib

    matplotlib.use("agg")
    with atomically(path) as file:
        draw().savefig(file, format=path.suffix[1:].lower(), dpi=150)


def silence_standard_output() -> None:
    """After its pipe has closed. Python would complain of that again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
