"""Rows on trial. After a time far ahead, the stream from before it is kept, in case the clock comes back.

Those streams form a chain through `before`, newest first.
"""

from collections.abc import Iterator

import numpy as np

from gcvax.cli.streaming.cursor import cursor_of
from gcvax.streams.online_spline import OnlineSpline

FAR_AHEAD = 5.0  # times the usual long step
MOST_KEPT = 4


def reach(live: OnlineSpline) -> float:
    """The longest step that raises no suspicion."""
    steps = sorted(cursor_of(live).steps)
    return FAR_AHEAD * steps[9 * (len(steps) - 1) // 10] if steps else 0.0


def patience(gaps: np.ndarray | float, reach: float) -> np.ndarray:
    """For how many rows after a gap the clock may yet come back: a small part of those that would fill it."""
    return np.maximum(np.divide(gaps, 10 * reach) if reach else 1, 1)


def kept(live: OnlineSpline) -> Iterator[OnlineSpline]:
    while live.before is not None:
        yield (live := live.before)


def opened(live: OnlineSpline, time: float) -> OnlineSpline:
    """What to keep before a row at this time is taken. If the chain is full, its newest link gives way."""
    before, older = live.copy(), list(kept(live))
    before.notes["next_time"], before.before = time, next(iter(older[1 - MOST_KEPT :]), None)
    return before


def still_open(live: OnlineSpline, coming: int) -> OnlineSpline | None:
    """The newest stream that is worth keeping once so many more rows are taken."""
    return next(
        (before for before in kept(live) if live.count + coming - before.count <= _patience_of(before, live)), None
    )


def going_on_from(live: OnlineSpline, before: OnlineSpline, times: np.ndarray) -> np.ndarray:
    """Which of these times carry on from `before`, and so refute all rows since."""
    count, since = live.count - before.count, times - before.time
    if _next_time(before, live) - before.time <= reach(before) or count > _patience_of(before, live):
        return np.zeros(len(times), bool)
    is_near = (since > 0) & (since <= (count + 1) * reach(before)) if count > 1 else ~(since < 0)
    return is_near & (times < _next_time(before, live))


def _next_time(before: OnlineSpline, live: OnlineSpline) -> float:
    """Before version 3 of the checkpoint, only the newest row could be on trial."""
    return before.notes.get("next_time", live.time)


def _patience_of(before: OnlineSpline, live: OnlineSpline) -> float:
    return float(np.fmax(patience(_next_time(before, live) - before.time, reach(before)), 1))
