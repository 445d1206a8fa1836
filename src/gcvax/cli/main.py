"""The `gcvax` command."""

import logging
import sys
import warnings
from typing import Annotated

import typer

import gcvax
from gcvax.cli import runtime
from gcvax.cli.demo import demo
from gcvax.cli.denoise import denoise
from gcvax.cli.identify import identify
from gcvax.cli.options import with_groups
from gcvax.cli.output import silence_standard_output
from gcvax.cli.run import run
from gcvax.cli.smooth import smooth
from gcvax.cli.stream import stream
from gcvax.cli.wording import Notes, note
from gcvax.files import is_a_closed_pipe

logging.getLogger("gcvax.tables").addHandler(Notes())
logging.getLogger("gcvax.tables").propagate = False
app = typer.Typer(
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (demo, denoise, smooth, identify, stream):
    app.command()(with_groups(command))
app.command()(run)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gcvax {gcvax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Smooth, differentiate and identify from noisy data, with no parameter to tune by hand."""
    if context.invoked_subcommand == "run":
        return
    # Commands report a fit's doubts in their own words, and a cache that fails only costs time.
    warnings.simplefilter("ignore", gcvax.DoubtfulFitWarning)
    warnings.filterwarnings("ignore", ".*persistent compilation cache")


def main() -> None:
    runtime.spare_the_collector()
    if sys.argv[1:2] != ["run"]:  # a study runs as it would under Python, on the device that its config names
        runtime.stay_on_the_cpu()
        runtime.keep_compilations()
    runtime.open_the_channels()
    try:
        app()
    except OSError as error:
        if is_a_closed_pipe(error):
            silence_standard_output()
            sys.exit(1)
        note(f"error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
    except ValueError as error:
        note(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    except MemoryError:
        note("error: There is not enough memory for this input. Split it, or feed it to gcvax stream.")
    sys.exit(1)
