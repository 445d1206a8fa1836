"""python -m experiments configs/NAME.toml: `gcvax run --overwrite`, which also takes an experiment by its bare name."""

import sys
from pathlib import Path

import typer

from gcvax.cli.run import Changes, Config, Output
from gcvax.runs.configs import parsed, read
from gcvax.runs.runner import run_config


def main(config: Config, output: Output = None, changes: Changes = None) -> None:
    """Run one experiment, and write its figures, summary.json and config.toml."""
    changes = changes or []
    try:
        name = str((read(config) | dict(map(parsed, changes))).get("experiment"))
        if name.isidentifier():
            changes, output = [*changes, f"experiment=experiments.{name}:run"], output or Path("results", name)
        print(f"Wrote {run_config(config, output, changes, overwrite=True)}")
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


typer.run(main)
