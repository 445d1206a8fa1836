"""`load`: resume a saved stream."""

import os
from typing import Any

from gcvax.estimators import checkpoint
from gcvax.estimators.inputs import Clock
from gcvax.estimators.online_spline import OnlineSpline
from gcvax.estimators.online_systems import OnlineARX, OnlineFIR

KINDS = {kind.__name__: kind for kind in (OnlineSpline, OnlineFIR, OnlineARX)}


def load(path: str | os.PathLike) -> Any:
    """The `OnlineSpline`, `OnlineFIR` or `OnlineARX` that was saved there, ready for its next sample.

    Raises:
        ValueError: If the file is truncated, damaged, foreign, or of a newer format.
    """
    header, arrays = checkpoint.read(path)
    try:
        live = KINDS[header["kind"]](**header["settings"])
        live._restore(arrays)
        live._notes = dict(header["notes"])
        if isinstance(live, OnlineSpline) and live.count:
            Clock(**live._notes["clock"])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise checkpoint.damaged(path, error) from None
    return live
