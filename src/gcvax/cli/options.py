"""The options that commands share. A group of them is a dataclass, which a command takes as one argument."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Option

from gcvax.cli import settings_file
from gcvax.inputs.clock import checked_unit
from gcvax.tables.dialect import Dialect

File = Annotated[
    Path,
    typer.Argument(help="A table: text, xlsx or Parquet, packed or not. Or - for standard input.", show_default=False),
]
Time = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="The time column, by name or number. Once for each part, such as date and hour."),
]
Order = Annotated[int, Option(min=1, max=4, help="The derivative that is penalised. 2 gives the cubic spline.")]


def _unit(text: str) -> str:
    try:
        return checked_unit(text, "it")
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


TimeUnit = Annotated[
    str, Option(metavar="UNIT", callback=_unit, help="The unit of dates in derivatives and gamma: s, h, day, year…")
]


def _reading(text: str, **limits: Any) -> Any:
    return Option(help=text, rich_help_panel="Reading the input", **limits)


@dataclass(frozen=True)
class TextReading:
    """How a text is written, where it does not show that itself."""

    missing: Annotated[list[str] | None, _reading("A value that marks a missing one.", metavar="TEXT")] = None
    encoding: Annotated[str | None, _reading("Such as utf-8 or cp1252.")] = None
    delimiter: Annotated[str | None, _reading("A character, tab or space.")] = None
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None
    header: Annotated[int | None, _reading("The line of the column names, or 0 for none.", min=0)] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, _reading("The order of day, month and year.")] = None
    time_format: Annotated[str | None, _reading("A pattern such as %d.%m.%Y, or mm:ss, hh:mm or number.")] = None

    def dialect(self) -> Dialect:
        given = {field.name: getattr(self, field.name, None) for field in dataclasses.fields(Dialect)}
        return Dialect(**{name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True)
class Reading(TextReading):
    sheet: Annotated[str | None, _reading("The name of a workbook's sheet.")] = None
    skip_bad_rows: Annotated[
        bool,
        Option(
            "--skip-bad-rows",
            help="Leave out rows that cannot be read, and count them.",
            rich_help_panel="Reading the input",
        ),
    ] = False


def _setting(text: str, **more: Any) -> Any:
    return Option(help=text, rich_help_panel="Settings", **more)


@dataclass
class Settings:
    """The files of settings, and the settings of this run by their keys in such a file."""

    config: Annotated[
        Path | None, _setting("Read settings from this TOML file.", callback=settings_file.load, is_eager=True)
    ] = None
    save_config: Annotated[Path | None, _setting("Write the settings used as a TOML file.")] = None
    used: dict[str, object] = dataclasses.field(init=False, default_factory=dict)
    given: set[str] = dataclasses.field(init=False, default_factory=set)  # those that are not defaults

    def take_from(self, context: typer.Context) -> None:
        for key, parameter in settings_file.parameters_by_key(context).items():
            self.used[key] = context.params[parameter.name]
            source = context.get_parameter_source(parameter.name)
            if source is not None and source.name != "DEFAULT":
                self.given.add(key)

    def save(self) -> None:
        if self.save_config:
            settings_file.save(self.save_config, self.used)


def with_groups(command: Callable) -> Callable:
    """The command as Typer needs it, with the options of each group in place of the group."""
    parameters = inspect.signature(command).parameters
    groups = {name: p.annotation for name, p in parameters.items() if dataclasses.is_dataclass(p.annotation)}
    members = {name: list(inspect.signature(group).parameters.values()) for name, group in groups.items()}  # type: ignore[arg-type]

    @wraps(command)
    def flat(context: typer.Context, **options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{member.name: options.pop(member.name) for member in members[name]})  # type: ignore[operator]
        options["settings"].take_from(context)
        command(**options)

    keyword = inspect.Parameter.KEYWORD_ONLY
    spread = [member.replace(kind=keyword) for name, p in parameters.items() for member in members.get(name, [p])]
    spread.append(inspect.Parameter("context", keyword, annotation=typer.Context))
    flat.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    return flat
