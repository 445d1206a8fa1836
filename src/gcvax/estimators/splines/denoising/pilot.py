"""The search on a long record: one block shows what kind the noise is, and only the rest is sought on the whole."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gcvax.estimators.splines.denoising.climbing import at_best_bandwidth
from gcvax.estimators.splines.denoising.parts.family import Family
from gcvax.estimators.splines.denoising.parts.noise import Level, Noise, Tails
from gcvax.estimators.splines.denoising.parts.shocks import Shocks
from gcvax.estimators.splines.denoising.parts.waves import Wave
from gcvax.estimators.splines.denoising.record import Record
from gcvax.estimators.splines.denoising.search import Allowed, Search
from gcvax.estimators.splines.denoising.trial import Part, Reading, Trial

LONG, BLOCK = 6144, 2048  # samples
SWEEPS = 8


def searched(record: Record, allowed: Allowed, report: Callable[[str], None]) -> list[Trial]:
    """The trials that score close to the best, best first."""
    search = (LongSearch if len(record.t) > LONG else Search)(record, allowed, report)
    search.run()
    return search.close


class LongSearch(Search):
    def __init__(self, record: Record, allowed: Allowed, report: Callable[[str], None]) -> None:
        super().__init__(record, allowed, report)
        block = record.block(slice((self.samples - BLOCK) // 2, (self.samples + BLOCK) // 2))
        seasons = [season for season in allowed.seasons if season.period < block.t[-1] / 1.5]
        pilot = Search(block, allowed._replace(seasons=seasons, jumps=None), report)
        pilot.run()
        self.pilot, self.sweeps, self.frozen = pilot.best.reading, SWEEPS, (Noise,)

    def start(self, *parts: Part) -> Reading:
        reading = super().start(*parts)
        family = reading.get(Family)
        return reading if family and not family.amounts.all() else reading.having(self.pilot[Noise])

    def explore(self, start: Reading) -> Trial:
        even = self.even(start)
        self.varied(even, start)
        if wave := self.pilot.get(Wave):
            self.report("waves")
            leader = self.attempt(at_best_bandwidth(even.having(replace(wave, envelope=None))), even)
            if wave.envelope is not None:
                self.attempt(leader.having(replace(leader.reading[Wave], envelope=np.zeros(self.samples))))
        return even

    def may_hide_bends(self, even: Trial, varied: Trial) -> bool:
        return varied.score > even.score or any(part.rows.size for part in varied.reading.all(Shocks))

    def refine(self) -> None:
        self.report("the level of the noise")
        if self.allowed.varying_noise is None:
            self.attempt(self.best.having(Level(np.zeros(self.samples))))
        if self.pilot.get(Tails):
            self.attempt(self.best.having(Tails(np.ones(self.samples))))
        self.other_orders(self.best)
