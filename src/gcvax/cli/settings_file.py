"""A command's options as a TOML file."""

from pathlib import Path
from typing import Any

import typer

from gcvax.files import atomically
from gcvax.tables.toml import read_toml

NOT_SETTINGS = ("file", "config", "save_config")


def parameters_by_key(context: typer.Context) -> dict[str, Any]:
    """The command's parameters that a file may hold, by their long option without its dashes."""
    parameters = [parameter for parameter in context.command.params if parameter.name not in NOT_SETTINGS]
    return {parameter.opts[0].removeprefix("--"): parameter for parameter in parameters}


def load(context: typer.Context, path: Path | None) -> Path | None:
    """Make a file's settings the defaults, so that the command line overrides them."""
    if path is not None:
        try:
            settings = read_toml(path)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        known = parameters_by_key(context)
        context.default_map = {}
        for key, value in settings.items():
            if (parameter := known.get(key.replace("_", "-"))) is None:
                raise typer.BadParameter(f"{path} has the unknown setting {key!r}. Known are {', '.join(known)}.")
            takes_several = parameter.multiple or parameter.nargs > 1
            items = value if isinstance(value, list) else [value]
            if any(isinstance(item, dict | list) for item in items) or (items is value and not takes_several):
                raise typer.BadParameter(f"In {path}, {key} takes a single value, but has {value}.")
            # As text, each value meets the checks of the command line.
            context.default_map[parameter.name] = list(map(str, items)) if takes_several else str(value)
    return path


def save(path: Path, values: dict[str, object]) -> None:
    import tomli_w

    given = {key: value for key, value in values.items() if value not in (None, (), [])}
    with atomically(path) as file:
        tomli_w.dump({key: str(value) if isinstance(value, Path) else value for key, value in given.items()}, file)
