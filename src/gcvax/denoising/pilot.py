"""The search on a long record: one block shows what kind the noise is, and only the rest is sought on the whole."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gcvax.denoising import starts
from gcvax.denoising.averaging import Pool
from gcvax.denoising.estimation import at_best_bandwidth
from gcvax.denoising.options import FEWEST_CYCLES, Allowed
from gcvax.denoising.parts.family import Family
from gcvax.denoising.parts.noise import Noise, Tails
from gcvax.denoising.parts.shocks import Shocks
from gcvax.denoising.parts.waves import Wave
from gcvax.denoising.record import Record
from gcvax.denoising.search import Search
from gcvax.denoising.trial import Decomposition, Part, Trial

LONG, BLOCK = 6144, 2048  # samples
SWEEPS = 8  # fewer than on a short record, for time


def searched(record: Record, allowed: Allowed, report: Callable[[str], None]) -> Pool:
    return (LongSearch if len(record.t) > LONG else Search)(record, allowed, report).run()


class LongSearch(Search):
    def __init__(self, record: Record, allowed: Allowed, report: Callable[[str], None]) -> None:
        super().__init__(record, allowed, report)
        block = record.block(slice((self.samples - BLOCK) // 2, (self.samples + BLOCK) // 2))
        seasons = [season for season in allowed.seasons if season.period < block.t[-1] / FEWEST_CYCLES]
        self.pilot = Search(block, allowed._replace(seasons=seasons, jumps=None), report).run().best.decomposition
        self.pool = Pool(SWEEPS, frozen=(Noise,))

    def start(self, *parts: Part) -> Decomposition:
        decomposition = super().start(*parts)
        family = decomposition.get(Family)
        return decomposition if family and not family.amounts.all() else decomposition.having(self.pilot[Noise])

    def explore(self, start: Decomposition) -> Trial:
        even = self.even(start)
        self.varied(even, start)
        if wave := self.pilot.get(Wave):
            self.report("waves")
            leader = self.pool.attempt(at_best_bandwidth(even.having(replace(wave, envelope=None))), even)
            if wave.envelope is not None:
                self.pool.attempt(starts.with_envelope(leader))
        return even

    def may_hide_bends(self, even: Trial, varied: Trial) -> bool:
        return varied.score > even.score or any(part.rows.size for part in varied.decomposition.all(Shocks))

    def refine(self) -> None:
        self.report("the level of the noise")
        if self.allowed.varying_noise is None:
            self.pool.attempt(starts.with_level(self.pool.best))
        if self.pilot.get(Tails):
            self.pool.attempt(self.pool.best.having(Tails(np.ones(self.samples))))
        self.try_orders(self.pool.best)
