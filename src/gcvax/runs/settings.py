"""A config's values, held against the signature of the function that is to take them."""

import difflib
import inspect
import json
import typing
from collections.abc import Callable
from contextlib import suppress
from inspect import Parameter
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, PydanticUserError, TypeAdapter, ValidationError

RESERVED = ("experiment", "sweep", "environment")


def _of_any_run(
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0,
    device: Literal["cpu", "gpu", "tpu"] = "cpu",
    precision: Literal["float64", "float32"] = "float64",
) -> None:
    """The settings that the runner reads. A function that names one is given it too."""


class Signature:
    """The settings of `function(key, *, ...)`."""

    def __init__(self, function: Callable) -> None:
        self._title = getattr(function, "__name__", "the function")
        parameters = list(inspect.signature(function).parameters.values())
        if not parameters or parameters[0].kind not in (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD):
            raise ValueError(f"{self._title} must take a random key first, as in {self._title}(key, *, noise: float).")
        self._takes_any = parameters[-1].kind == Parameter.VAR_KEYWORD
        named = [one for one in parameters[1:] if one.kind in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)]
        if taken := [one.name for one in named if one.name in RESERVED]:
            raise ValueError(f"A config has its own use for {taken[0]}. Rename that argument of {self._title}.")
        self._own = {one.name: _type_of(one, function) for one in named}
        common = inspect.signature(_of_any_run).parameters.values()
        self._common = {one.name: _type_of(one, _of_any_run) for one in common}
        self._defaults = {one.name: one.default for one in (*common, *named) if one.default is not Parameter.empty}

    def checked(self, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        """All settings with their defaults, in their declared types. A `Path` counts from the `folder`."""
        keys = list(self._common | self._own)
        faults = [_unknown(key, keys) for key in values if key not in keys and not self._takes_any]
        faults += [f"{key}: it has no default, so set it" for key in keys if key not in values | self._defaults]
        settings = self._defaults | values
        for types in (self._common, self._own):
            for key in filter(values.__contains__, types):
                try:
                    settings[key] = _converted(values[key], types[key])
                except ValidationError as error:
                    faults += [_worded(key, fault) for fault in error.errors()]
        if faults:
            raise ValueError(f"{'; '.join(faults)}. The keys of {self._title} are {', '.join(keys)}.")
        return {key: _located(value, folder) for key, value in settings.items()}

    def arguments(self, settings: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in settings.items() if key in self._own or key not in self._common}


def _type_of(parameter: Parameter, function: Callable) -> TypeAdapter | None:
    """That of a list with one such value, as only then do the rules reach into a dataclass. None takes any value."""
    annotation = parameter.annotation
    if annotation is Parameter.empty:
        by_default = {bool: bool, int: int | float, float: float, str: str}
        annotation = by_default.get(type(parameter.default), Path if isinstance(parameter.default, Path) else Any)
    holder = SimpleNamespace(__annotations__={"value": annotation})
    names = getattr(inspect.unwrap(function), "__globals__", {})
    with suppress(NameError, PydanticUserError):  # a type that is not imported, or that no config can spell
        hint = typing.get_type_hints(holder, names, include_extras=True)["value"]
        return None if hint is Any else TypeAdapter(list[hint], config=ConfigDict(extra="forbid"))  # type: ignore[valid-type]
    return None


def _converted(value: Any, kind: TypeAdapter | None) -> Any:
    """By way of JSON, where strict checks still let a list be a tuple, and a word a path."""
    return value if kind is None else kind.validate_json(json.dumps([value], default=str), strict=True)[0]


def _located(value: Any, folder: Path) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_located(item, folder) for item in value)
    return (folder / value.expanduser()).resolve() if isinstance(value, Path) else value


def _unknown(key: str, keys: list[str]) -> str:
    return f"{key}: there is no such key" + "".join(f", but {near}" for near in difflib.get_close_matches(key, keys, 1))


def _worded(key: str, fault: Any) -> str:
    place = ".".join(map(str, (key, *fault["loc"][1:])))
    return f"{place}: {fault['msg']}" + (f", but is {fault['input']!r}" if fault["msg"].startswith("Input") else "")
