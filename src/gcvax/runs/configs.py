"""A config's values, as changed by dotted keys and multiplied by its sweep."""

import copy
import itertools
import tomllib
from collections.abc import Iterator
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from gcvax.tables.toml import read_toml


def read(path: Path) -> dict[str, Any]:
    values = read_toml(path)
    values.pop("environment", None)  # a record of an earlier run, and no setting
    return values


def parsed(change: str) -> tuple[str, Any]:
    """The key and the value of KEY=VALUE. A value that is not TOML is a word."""
    key, equals, text = change.partition("=")
    if not equals:
        raise ValueError(f"--set takes KEY=VALUE, such as grid.points=50, but has {change!r}.")
    try:
        return key.strip(), tomllib.loads(f"x = {text}")["x"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.strip()


def changed(values: dict, changes: dict[str, Any]) -> dict:
    """A copy with each dotted key set."""
    values = copy.deepcopy(values)
    for key, value in changes.items():
        *parents, last = key.split(".")
        table = values
        for name in parents:
            if not isinstance(table := table.setdefault(name, {}), dict):
                raise ValueError(f"{key} cannot be set, as {name} is a value and no table.")
        table[last] = value
    return values


def value_at(values: dict, key: str) -> Any:
    return reduce(getitem, key.split("."), values)


def dotted(table: dict, prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, which TOML's `a.b` and `"a.b"` both become."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def with_settings(values: dict, settings: dict[str, Any]) -> tuple[dict, dict[str, list]]:
    """The values and the sweep, after `--set`. A key that is set is no longer swept."""
    if not isinstance(sweep := values.get("sweep", {}), dict):
        raise ValueError("sweep must be a table of lists, such as [sweep] with seed = [0, 1, 2] below it.")
    sweep = dotted(sweep)
    for key in settings:
        sweep = {swept: axis for swept, axis in sweep.items() if not f"{swept}.".startswith(f"{key}.")}
    values = changed(values | {"sweep": {}}, settings)
    if not isinstance(added := values.pop("sweep"), dict):
        raise ValueError("To sweep, name a key, as in --set sweep.seed=[0,1,2].")
    sweep |= dotted(added)
    for key, axis in sweep.items():
        if not isinstance(axis, list) or not axis:
            raise ValueError(f"sweep.{key} must be a list of the values to try, but is {axis!r}.")
    return values, sweep


def points_of(sweep: dict[str, list]) -> Iterator[dict[str, Any]]:
    """Every combination, with the last key changing fastest."""
    return (dict(zip(sweep, point, strict=True)) for point in itertools.product(*sweep.values()))
