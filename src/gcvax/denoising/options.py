"""What the caller of `denoise` has fixed: checked, and put in the terms of a record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcvax.denoising.branch import Allowed
from gcvax.denoising.parts.effects import Effects
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.record import Record, Units
from gcvax.inputs.clock import Clock, Span, Times
from gcvax.models.process import HIGHEST_ORDER
from gcvax.numerics.checks import checked_count, require, shown

MOST_PERIODS, MOST_HARMONICS = 3, 500
MOST_FITTED = 100  # of the harmonics that are asked for, those that the samples can show
FILTERS = (2, 1, 4)  # by their poles, in the order that they are tried
SHORTEST_PERIOD = 1.99  # steps: Nyquist's limit, less the rounding of the times
FEWEST_CYCLES = 1.5  # of a season in the record, below which it cannot be told from the trend (judged)


@dataclass(frozen=True)
class Denoising:
    """What the caller has fixed. None is left to the data."""

    derivatives: int = 1
    periods: Sequence[Span] = ()
    harmonics: int | None = None
    order: int | None = None
    correlation: bool | int | None = None
    outliers: bool | None = None
    varying_noise: bool | None = None
    varying_smoothness: bool | None = None
    jumps: bool | Times = None
    tones: bool | None = None

    def __post_init__(self) -> None:
        checked_count("derivatives", self.derivatives, 0, HIGHEST_ORDER - 1)
        require(len(self.periods) <= MOST_PERIODS, f"period takes at most {MOST_PERIODS} values.")
        if self.harmonics is not None:
            checked_count("harmonics", self.harmonics, 1, MOST_HARMONICS)
            require(len(self.periods) > 0, "harmonics belong to a season. Give its period too.")
        if self.order is not None:
            checked_count("order", self.order, 1, HIGHEST_ORDER)
        require(
            self.correlation in (None, 0, *FILTERS),
            f"correlation must be None, True, False, or a filter's poles: 1, 2 or 4. It is {shown(self.correlation)}.",
        )
        for name in ("outliers", "varying_noise", "varying_smoothness", "tones"):
            require(getattr(self, name) in (None, True, False), f"{name} must be None, True or False.")

    @property
    def orders(self) -> Sequence[int]:
        """A random walk is tried only if it is asked for: it would take any noise for signal."""
        lowest = max(self.derivatives + 1, 2)
        return [self.order] if self.order else range(lowest, min(lowest + 1, HIGHEST_ORDER) + 1)

    def allowed(self, record: Record, units: Units, clock: Clock, design: np.ndarray | None) -> Allowed:
        """`design` has the covariates of the record's samples."""

        def forced(choice: bool | None) -> bool | None:
            return None if choice is None else bool(choice)

        is_known = record.scale is not None
        require(not (is_known and self.varying_noise), "sigma gives the level of the noise. Leave varying_noise out.")
        return Allowed(
            orders=self.orders,
            poles=self._poles(),
            # A wave could take the place of a season or of the spline that was asked for.
            wave_poles=[count for count in (4, 2) if count > self.derivatives and not (self.periods or self.order)],
            varying_smoothness=forced(self.varying_smoothness),
            varying_noise=False if is_known else forced(self.varying_noise),
            outliers=forced(self.outliers),
            jumps=self._jump_times(record, units, clock),
            tones=forced(self.tones),
            seasons=self._seasons(record, units, clock),
            effects=[] if design is None else [Effects(design=design)],
        )

    def _poles(self) -> Sequence[int]:
        if self.correlation is None:
            return (0, *FILTERS)
        return FILTERS if self.correlation is True else [int(self.correlation)]

    def _jump_times(self, record: Record, units: Units, clock: Clock) -> np.ndarray | None:
        if self.jumps is None or isinstance(self.jumps, bool | np.bool_):
            return None if self.jumps is None or self.jumps else np.zeros(0)
        times = np.ravel(clock(self.jumps)) if np.size(self.jumps) else np.zeros(0)
        first, last = np.sort(units.times(record.t[[0, -1]]))
        if (outside := (times <= first) | (times > last)).any():
            raise ValueError(
                f"The jump at {clock.times(times[outside])[0]} does not lie between two samples. "
                f"Give times after {clock.times(first)} and up to {clock.times(last)}."
            )
        # A sample at the very time of a jump has jumped already.
        return units.elapsed(times - 1e-6 * abs(units.step)).clip(1e-9, record.t[-1])

    def _seasons(self, record: Record, units: Units, clock: Clock) -> list[Season]:
        periods, step = [clock.span("period", period) for period in self.periods], abs(units.step)
        require(len(set(periods)) == len(periods), "period holds a value twice. Give each once.")
        for period in periods:
            shortest = SHORTEST_PERIOD if record.is_on_a_grid or record.keeps_its_phase(period / step) else 0
            if not shortest <= period / step <= record.t[-1] / FEWEST_CYCLES:
                least = f"from 2 steps ({2 * step:.4g}), as the times lie on a grid, " if shortest else "up "
                raise ValueError(
                    f"A period of {period:g} cannot be seen: it must be {least}"
                    f"to two thirds of the record ({record.t[-1] * step / FEWEST_CYCLES:.4g}). "
                    'Check its unit; with dates, give a duration such as "1 day".'
                )
            require(
                min(self.harmonics or 0, _resolved(record, period / step)) <= MOST_FITTED,
                f"{self.harmonics} harmonics would take too long to fit. Give harmonics, or --harmonics, a number "
                f"up to {MOST_FITTED}, or leave it to the data.",
            )
        shorter = [tuple(other / step for other in periods if other < period) for period in periods]
        return [
            Season(
                term=k + 1,
                period=period / step,
                shorter_periods=shorter[k],
                harmonics=self.harmonics,
                resolved=_resolved(record, period / step),
            )
            for k, period in enumerate(periods)
        ]


def _resolved(record: Record, period: float) -> int:
    """At uneven times, the samples fall on all phases of a period however short it is."""
    return max(int(0.51 * period), 1) if record.is_on_a_grid else len(record.t) // 2
