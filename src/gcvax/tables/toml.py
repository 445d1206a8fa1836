"""Files of settings."""

import tomllib
from pathlib import Path
from typing import Any

from gcvax.tables.cells import LINE_END
from gcvax.tables.dialect import Dialect
from gcvax.tables.sources import encoding_of


def read_toml(path: Path) -> dict[str, Any]:
    """In any encoding, as Windows saves text as UTF-16 or in a code page."""
    try:
        data = path.read_bytes()
        text = data.decode(encoding_of(data, Dialect(), (), quiet=True)).removeprefix("\ufeff")
        return tomllib.loads(LINE_END.sub("\n", text))
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable TOML file: {error}") from None
