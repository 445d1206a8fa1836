"""`load`: resume a saved stream."""

import os

from gcvax.estimators.streams import archive
from gcvax.estimators.streams.online_spline import OnlineSpline
from gcvax.estimators.streams.online_systems import OnlineARX, OnlineFIR
from gcvax.estimators.streams.schema import BEFORE

Stream = OnlineSpline | OnlineFIR | OnlineARX
KINDS: dict[str, type[Stream]] = {"OnlineSpline": OnlineSpline, "OnlineFIR": OnlineFIR, "OnlineARX": OnlineARX}


def load(path: str | os.PathLike) -> Stream:
    """The `OnlineSpline`, `OnlineFIR` or `OnlineARX` that was saved there, ready for its next sample.

    Raises:
        ValueError: If the file is truncated, damaged, foreign, or of a newer format.
    """
    header, arrays = archive.read(path)
    try:
        live = KINDS[header["kind"]](**header["settings"])  # version 1 has no "robust", and gets its default
        live.restore(dict(header["notes"]), arrays)
        if "notes_before" in header:
            earlier = {name.removeprefix(BEFORE): array for name, array in arrays.items() if name.startswith(BEFORE)}
            live.before = before = live.copy()
            before.restore(dict(header["notes_before"]), earlier)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise archive.damaged(path, error) from None
    return live
