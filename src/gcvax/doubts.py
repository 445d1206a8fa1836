"""Reasons not to trust a result, as data that Python and the command line each put in their own words."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

from gcvax.numerics.checks import warn_caller

MOST_WARNED = 8


class DoubtfulFitWarning(UserWarning):
    """The fit is what was asked for, but there is reason not to trust it.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
        ...     spline = gcvax.smoothing_spline(np.sin(np.arange(200) / 9))
        >>> bool(spline.doubts)
        True
    """


class Argument(NamedTuple):
    """An argument of the estimator, with the value to give it if there is one."""

    name: str
    value: object = None


class Call(NamedTuple):
    """Something else in gcvax, by its name in Python and, if it has one, its command."""

    name: str
    command: str | None = None


class Remedy(NamedTuple):
    """What to do. The `{}` in `action` stands for `means`."""

    action: str
    means: Argument | Call | None = None


# Spells an argument or a call, or gives None for one that its reader does not have.
Voice = Callable[[Argument | Call], str | None]


def in_python(means: Argument | Call) -> str:
    if isinstance(means, Call):
        return f"gcvax.{means.name}"
    if means.value is None:
        return means.name
    return f'{means.name}="{means.value}"' if isinstance(means.value, str) else f"{means.name}={means.value}"


class Doubt(str):
    """A reason not to trust a result. It is the sentence itself, and holds what that was made from.

    Attributes:
        kind: A fixed name, such as "rival_minimum".
        figures: The values in the sentence, by name.
        remedies: What to try.
    """

    kind: str
    finding: str
    figures: dict[str, object]
    remedies: tuple[Remedy, ...]

    @classmethod
    def of(cls, kind: str, finding: str, remedies: Sequence[Remedy] = (), **figures: object) -> Self:
        """`finding` is a format string for the figures."""
        doubt = cls(_worded(finding.format(**figures), remedies, in_python))
        doubt.kind, doubt.finding, doubt.figures, doubt.remedies = kind, finding, figures, tuple(remedies)
        return doubt

    def worded(self, voice: Voice) -> str:
        return _worded(self.finding.format(**self.figures), self.remedies, voice)

    def about(self, series: str) -> Self:
        """The same doubt, headed by the name of its series."""
        return self.of(self.kind, "{series}: " + self.finding, self.remedies, **self.figures, series=series)


def raise_doubts(doubts: Iterable[Doubt]) -> None:
    """Warn at the caller's line: of the first few of each kind, and of how many more there are."""
    counts: Counter[str] = Counter()
    for doubt in doubts:
        counts[doubt.kind] += 1
        if counts[doubt.kind] <= MOST_WARNED:
            warn_caller(doubt, DoubtfulFitWarning)
    if more := sum(max(count - MOST_WARNED, 0) for count in counts.values()):
        warn_caller(f"There are {more} more doubts like these. The result's doubts lists all.", DoubtfulFitWarning)


def _worded(finding: str, remedies: Sequence[Remedy], voice: Voice) -> str:
    spelled = [(action, "" if means is None else voice(means)) for action, means in remedies]
    actions = [action.format(means) for action, means in spelled if means is not None]
    if not actions:
        return finding
    if len(actions) > 1:
        actions[-1] = f"or {actions[-1]}"
    advice = ", ".join(actions)
    return f"{finding} {advice[0].upper()}{advice[1:]}."
