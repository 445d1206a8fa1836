"""python -m experiments configs/NAME.toml --output DIR [--set KEY=VALUE]..."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from experiments.runner import run_config


def main(
    config: Annotated[Path, typer.Argument(help="A file in configs/, or the config.toml of an earlier run.")],
    output: Annotated[Path | None, typer.Option(help="The folder to write. By default results/NAME.")] = None,
    changes: Annotated[
        list[str] | None, typer.Option("--set", help="As in runs=10, grid.points=50 or sweep.seed=[0,1].")
    ] = None,
) -> None:
    """Run one experiment, and write its figures, summary.json and config.toml."""
    try:
        print(f"Wrote {run_config(config, output, changes or [])}")
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


typer.run(main)
