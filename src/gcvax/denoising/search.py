"""The search: one loop over the moves that the parts propose."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gcvax.denoising.averaging import CLOSE, Pool
from gcvax.denoising.branch import Allowed, Branch, Climb, Proposals, without
from gcvax.denoising.estimation import settled
from gcvax.denoising.options import FEWEST_CYCLES
from gcvax.denoising.parts import drift, family, lines, noise, outliers, scatter, sizes, trend, waves
from gcvax.denoising.parts.jumps import first_jumps
from gcvax.denoising.parts.regression import with_regressions_fitted
from gcvax.denoising.record import LASTING, Record
from gcvax.denoising.trial import Decomposition, Part, Trial

LONG, BLOCK = 6144, 2048  # samples. On a long record, one block shows what kind the noise is
SWEEPS, SWEEPS_IF_LONG = 25, 8  # at most, which bounds the time


class Move(NamedTuple):
    subject: str  # as the progress shows it
    propose: Callable[[Branch], Proposals]
    on_long_records: bool = True


# In the order in which they are made. A new branch goes through all the moves before the one that started it.
MOVES = (
    Move("the seasons", drift.drifting),
    Move("the seasons", sizes.with_sizes),
    Move("the curve", trend.varying),
    Move("the level of the noise", noise.levelled, on_long_records=False),
    Move("correlated noise", noise.coloured, on_long_records=False),
    Move("waves", waves.waving, on_long_records=False),
    Move("waves", waves.as_in_the_pilot),
    Move("tones", lines.with_tones),
    Move("noise that follows the level", family.following_the_level),
    Move("outliers and jumps", outliers.with_suspects_set_aside, on_long_records=False),
    Move("outliers and jumps", outliers.with_shocks_as_bends, on_long_records=False),
    Move("the level of the noise", noise.with_level_switched),
    Move("the noise", noise.whitened, on_long_records=False),
    Move("the noise", noise.with_heavy_tails),
    Move("the order", trend.of_other_orders),
    Move("the seasons", partial(without, drift.Drift)),
    Move("the seasons", partial(without, sizes.Sizes)),
    Move("the noise", partial(without, scatter.Scatter)),
    Move("the curve", trend.as_plateaus),
)


def searched(record: Record, allowed: Allowed, report: Callable[[str], None]) -> Pool:
    pilot = _pilot(record, allowed, report) if len(record.t) > LONG else None
    moves = [move for move in MOVES if move.on_long_records or pilot is None]
    climbed = (
        partial(settled, sweeps=SWEEPS_IF_LONG, frozen=(noise.Noise,)) if pilot else partial(settled, sweeps=SWEEPS)
    )
    afresh = partial(_simplest, record, allowed, pilot)

    def explored(start: Decomposition, moves: Sequence[Move], best_elsewhere: float) -> list[Trial]:
        report("the curve")
        given = [part for part in start if part.is_kept_afresh]
        first = climbed(trend.at_best_bandwidth(Trial(record, start)))
        branch = Branch(record, allowed, start, partial(afresh, *given), pilot, first)
        for place, move in enumerate(moves):
            for proposal in move.propose(branch):
                report(move.subject)
                best = max(branch.best.score, best_elsewhere)
                if isinstance(proposal, Climb):
                    goal = proposal.peer.score if proposal.peer else best
                    branch.add(climbed(proposal.start, goal=goal - CLOSE))
                else:
                    branch.add(*explored(proposal, moves[:place], best))
                if pilot:  # each trial of a long record takes much memory
                    branch.trials = Pool(branch.trials).trials
        return branch.trials

    return Pool(explored(afresh(), moves, -np.inf))


def _pilot(record: Record, allowed: Allowed, report: Callable[[str], None]) -> Decomposition:
    """The best decomposition of the block in the middle."""
    samples = len(record.t)
    block = record.block(slice((samples - BLOCK) // 2, (samples + BLOCK) // 2))
    seasons = [
        one for one in Decomposition(*allowed.seasons).all(lines.Season) if one.period < block.t[-1] / FEWEST_CYCLES
    ]
    return searched(block, allowed._replace(seasons=seasons, jumps=None, effects=()), report).best.decomposition


def _simplest(record: Record, allowed: Allowed, pilot: Decomposition | None, *parts: Part) -> Decomposition:
    """The simplest decomposition that is allowed and has these parts."""
    zeros = np.zeros(len(record.t))
    curve = trend.Trend(allowed.orders[0], zeros, bool(allowed.varying_smoothness))
    start = Decomposition(
        curve, noise.Noise.behind(allowed.poles[0], record), first_jumps(record, allowed.jumps), *parts
    )
    if allowed.varying_noise:
        start = start.having(noise.Level(zeros))
    if record.scale is not None:
        start = start.having(scatter.Scatter())
    if allowed.seasons or allowed.effects:  # under a trend that is too stiff to follow them
        start = start.having(*allowed.effects, *allowed.seasons)
        longest = max([season.period for season in start.all(lines.Season)], default=0)
        start = with_regressions_fitted(record, start.having(curve.at_bandwidth(max(longest, LASTING) / 2, 1)))
    if allowed.outliers is not False:
        start = start.having(outliers.screened(record, start, has_pulses=not allowed.outliers))
    if pilot and all(part.admits_correlation for part in start):
        start = start.having(pilot[noise.Noise])
    return start
