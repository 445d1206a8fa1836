"""The folder of a run or of a sweep: `config.toml`, the files that this lists, and `summary.json`."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from gcvax.files import atomically

CONFIG, SUMMARY = "config.toml", "summary.json"


class Record(NamedTuple):
    """The summary is written last, so a run that has one is whole."""

    folder: Path

    def read(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings and the environment. Both are empty if there is no record."""
        if not (path := self.folder / CONFIG).exists():
            return {}, {}
        with suppress(ValueError, KeyError):
            settings = tomllib.loads(path.read_text("utf-8-sig"))
            return settings, settings.pop("environment")
        raise ValueError(f"{path} is no record of a run, and would be replaced by one. Choose another --output.")

    @property
    def is_done(self) -> bool:
        return (self.folder / SUMMARY).exists()

    def summary(self) -> Any:
        return json.loads((self.folder / SUMMARY).read_text("utf-8"))

    def points(self) -> list["Record"]:
        """Those of a sweep."""
        configs = sorted(self.folder.glob(f"[0-9]*/{CONFIG}")) if "sweep" in self.read()[0] else []
        return [Record(path.parent) for path in configs if path.parent.name.isdecimal()]

    def write(self, settings: dict, environment: dict, files: Mapping[str, bytes], summary: Any = None) -> None:
        """In place of the record that is there. A run that failed has no summary."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._remove_results(but=files)
        config = tomli_w.dumps(settings | {"environment": environment | {"files": list(files)}})
        last = {} if summary is None else {SUMMARY: (json.dumps(summary, indent=2) + "\n").encode()}
        for name, content in ({CONFIG: config.encode()} | dict(files) | last).items():
            with atomically(self.folder / name) as file:
                file.write(content)

    def remove(self) -> None:
        """Only what the run wrote."""
        self._remove_results()
        (self.folder / CONFIG).unlink()
        with suppress(OSError):
            self.folder.rmdir()

    def _remove_results(self, but: Mapping[str, bytes] | tuple = ()) -> None:
        for name in (SUMMARY, *self.read()[1].get("files", ())):
            if name not in but:
                (self.folder / Path(name).name).unlink(missing_ok=True)


def are_alike(first: dict, second: dict) -> bool:
    """Of settings. Unlike `==`, this holds NaN equal to itself."""
    return len({json.dumps(settings, sort_keys=True, default=str) for settings in (first, second)}) == 1
