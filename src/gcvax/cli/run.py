"""`gcvax run`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gcvax.cli.wording import note

Config = Annotated[Path, Argument(help="A TOML file, or the config.toml of an earlier run.", show_default=False)]
Output = Annotated[Path | None, Option("--output", "-o", help="The folder to write. By default results/NAME.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a setting, as in runs=10, grid.points=50 or sweep.seed=[0,1]."),
]


def run(
    config: Config,
    output: Output = None,
    changes: Changes = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the results that the folder holds.")] = False,
) -> None:
    """Run your own function from a config, and record the run. A config runs the code that it names."""
    from gcvax.runs.runner import run_config  # which imports what no other command needs

    print(f"Wrote {run_config(config, output, changes or [], overwrite=overwrite, say=note)}")
