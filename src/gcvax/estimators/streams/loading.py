"""`load`: resume a saved stream."""

import os

from gcvax.estimators.streams import archive
from gcvax.estimators.streams.online_spline import OnlineSpline
from gcvax.estimators.streams.online_systems import OnlineARX, OnlineFIR

Stream = OnlineSpline | OnlineFIR | OnlineARX
KINDS: dict[str, type[Stream]] = {"OnlineSpline": OnlineSpline, "OnlineFIR": OnlineFIR, "OnlineARX": OnlineARX}


def load(path: str | os.PathLike) -> Stream:
    """The `OnlineSpline`, `OnlineFIR` or `OnlineARX` that was saved there, ready for its next sample.

    Raises:
        ValueError: If the file is truncated, damaged, foreign, or of a newer format.
    """
    header, arrays = archive.read(path)
    try:
        live = KINDS[header["kind"]](**header["settings"])
        live.restore(dict(header["notes"]), arrays)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise archive.damaged(path, error) from None
    return live
