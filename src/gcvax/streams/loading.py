"""`load`: resume a saved stream."""

import os
from typing import Any

from gcvax.streams import archive
from gcvax.streams.online_spline import OnlineSpline
from gcvax.streams.online_systems import OnlineARX, OnlineFIR
from gcvax.streams.schema import BEFORE, notes_before

Stream = OnlineSpline | OnlineFIR | OnlineARX
KINDS: dict[str, type[Stream]] = {"OnlineSpline": OnlineSpline, "OnlineFIR": OnlineFIR, "OnlineARX": OnlineARX}


def load(path: str | os.PathLike) -> Stream:
    """The `OnlineSpline`, `OnlineFIR` or `OnlineARX` that was saved there, ready for its next sample.

    Args:
        path: A file that `save` wrote, in this release or an earlier one.

    Raises:
        ValueError: If the file is truncated, damaged, foreign, or of a newer format.

    Examples:
        >>> live = gcvax.OnlineSpline(correlation=False)
        >>> estimates = live.update([0.0, 1.0, 2.0], [1.0, 1.2, 1.1])
        >>> live.save("sensor.gcvax")
        >>> gcvax.load("sensor.gcvax").count
        3
    """
    header, arrays = archive.read(path)
    try:
        live = KINDS[header["kind"]](**_settings(header))
        live.restore(dict(header["notes"]), arrays)
        later, depth = live, 1
        while notes_before(depth) in header:
            arrays = {name.removeprefix(BEFORE): array for name, array in arrays.items() if name.startswith(BEFORE)}
            later.before = before = live.copy()
            before.restore(dict(header[notes_before(depth)]), arrays)
            later, depth = before, depth + 1
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise archive.damaged(path, error) from None
    return live


def _settings(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no "robust", which gets its default. Before version 3, a spline took its noise to be white."""
    was_white = header["kind"] == "OnlineSpline" and header["version"] < 3
    return {**header["settings"], **({"correlation": False} if was_white else {})}
