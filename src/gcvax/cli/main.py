"""The `gcvax` command."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer

import gcvax
from gcvax.cli.dialect import note
from gcvax.cli.identify import identify
from gcvax.cli.smooth import demo, smooth
from gcvax.cli.stream import stream

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, smooth, identify, stream):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gcvax {gcvax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Smooth, differentiate and identify from noisy data, with no parameter to tune by hand."""
    # Commands report a fit's doubts in their own words, and a cache that fails only costs time.
    warnings.simplefilter("ignore", gcvax.DoubtfulFitWarning)
    warnings.filterwarnings("ignore", ".*persistent compilation cache")


def _keep_compilations() -> None:
    """A second run then starts in a fraction of the time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gcvax")
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def main() -> None:
    _keep_compilations()
    for channel in (sys.stdout, sys.stderr):
        channel.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except OSError as error:
        note(f"error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
    except ValueError as error:
        note(f"error: {error}")
    except MemoryError:
        note("error: There is not enough memory for this input. Split it, or feed it to gcvax stream.")
    sys.exit(1)
