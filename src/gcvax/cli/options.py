"""The options that commands share, and their settings as a TOML file."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Option

from gcvax.cli.dialect import Dialect
from gcvax.estimators.files import atomically

READING, SETTINGS = "Reading the input", "Settings"
NOT_SETTINGS = ("file", "config", "save_config")


def _load(context: typer.Context, path: Path | None) -> Path | None:
    """Make a file's settings the defaults, so that the command line overrides them."""
    if path is not None:
        try:
            settings = tomllib.loads(path.read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise typer.BadParameter(f"{path} is not a readable TOML file: {error}") from None
        known = {
            _key(parameter): parameter for parameter in context.command.params if parameter.name not in NOT_SETTINGS
        }
        context.default_map = {}
        for key, value in settings.items():
            if (parameter := known.get(key.replace("_", "-"))) is None:
                raise typer.BadParameter(f"{path} has the unknown setting {key!r}. Known are {', '.join(known)}.")
            items = value if isinstance(value, list) else [value]
            if any(isinstance(item, dict | list) for item in items) or (items is value and not parameter.multiple):
                raise typer.BadParameter(f"In {path}, {key} takes a single value, but has {value}.")
            # As text, each value meets the checks of the command line.
            context.default_map[parameter.name] = list(map(str, items)) if parameter.multiple else str(value)
    return path


def _key(parameter: Any) -> str:
    return parameter.opts[0].removeprefix("--")


def save_settings(context: typer.Context) -> None:
    if path := context.params["save_config"]:
        import tomli_w

        values = {_key(p): context.params[p.name or ""] for p in context.command.params if p.name not in NOT_SETTINGS}
        plain = {key: str(v) if isinstance(v, Path) else v for key, v in values.items() if v not in (None, (), [])}
        with atomically(path) as file:
            tomli_w.dump(plain, file)


def dialect_of(context: typer.Context) -> Dialect:
    given = {field.name: context.params.get(field.name) for field in dataclasses.fields(Dialect)}
    return Dialect(**{name: value for name, value in given.items() if value is not None})


File = Annotated[
    Path, typer.Argument(help="A text table or xlsx workbook, or - for standard input.", show_default=False)
]
Time = Annotated[
    list[str] | None, Option(help="The time column, by name or number. Twice for a date and a time of day.")
]
Order = Annotated[int, Option(min=1, max=4, help="The derivative that is penalised. 2 gives the cubic spline.")]
TimeUnit = Annotated[
    Literal["ms", "s", "min", "h", "day", "year"], Option(help="The unit of dates in derivatives and gamma.")
]
Output = Annotated[Path | None, Option(help="Write a table here: .csv, .tsv, .xlsx, or - for standard output.")]
Plot = Annotated[Path | None, Option(help="Write a plot here: .png, .svg or .pdf.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]

Missing = Annotated[list[str] | None, Option(help="A value that marks a missing one.", rich_help_panel=READING)]
Encoding = Annotated[str | None, Option(help="Such as utf-8 or cp1252.", rich_help_panel=READING)]
Delimiter = Annotated[str | None, Option(help="A character, tab or space.", rich_help_panel=READING)]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,", rich_help_panel=READING)]
Header = Annotated[
    int | None, Option(min=0, help="The line of the column names, or 0 for none.", rich_help_panel=READING)
]
Sheet = Annotated[str | None, Option(help="The name of a workbook's sheet.", rich_help_panel=READING)]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, Option(help="The order of day, month and year.", rich_help_panel=READING)
]
TimeFormat = Annotated[str | None, Option(help="A strptime pattern, or number.", rich_help_panel=READING)]

Config = Annotated[
    Path | None,
    Option(callback=_load, is_eager=True, help="Read settings from this TOML file.", rich_help_panel=SETTINGS),
]
SaveConfig = Annotated[Path | None, Option(help="Write the settings used as a TOML file.", rich_help_panel=SETTINGS)]
