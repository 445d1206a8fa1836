"""The numbers that loggers customarily write for a missing value."""

import re

NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|99\.9+|-999\.25")
LIMITS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)


def is_customary_code(value: float) -> bool:
    return abs(value) in LIMITS or bool(NINES.fullmatch(f"{value:.7g}"))
