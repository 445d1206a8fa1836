"""Running a spline's samples through its gate."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gcvax.streams.estimates import Estimate, joined, part_of
from gcvax.streams.spline_rows import Memory, Samples
from gcvax.streams.stream_state import SHORT_CHUNK, StreamState
from gcvax.streams.validation_gate import WARM_UP, WARM_UP_ROWS, Gate, stand_out

Outcome = tuple[StreamState, Gate, Estimate]


class GatedRun(NamedTuple):
    taken: Callable[[StreamState, Samples], tuple[StreamState, Estimate]]  # with no gate
    unused: Callable[[], StreamState]  # before any sample
    lag: int  # samples for which a step is remembered

    def run(self, now: StreamState, gate: Gate, latest: Estimate, samples: Samples) -> Outcome:
        parts = []
        while samples.y.size:
            if gate.early is None:
                now, gate, estimate = self._gated(now, gate, latest, samples.part(slice(SHORT_CHUNK)))
            else:
                now, gate, estimate = self._warming_up(now, gate, samples.part(slice(1)))
            parts.append(estimate)
            latest, samples = part_of(estimate, -1), samples.part(slice(len(estimate.gcv), None))
        return now, gate, joined(parts)

    def _warming_up(self, now: StreamState, gate: Gate, sample: Samples) -> Outcome:
        """Take one sample. After the first few, start again without those of them that stand out."""
        (now, estimate), (gate, _, _) = self.taken(now, sample), gate.after(sample.y.item(), 0, 0)
        early = [*(gate.early or []), [None if np.isnan(x) else x for x in np.ravel(sample).tolist()]]
        samples = Samples(*np.array(early, float).T)
        is_over = np.count_nonzero(~np.isnan(samples.y)) >= WARM_UP or len(early) >= WARM_UP_ROWS
        if is_over and (is_wild := stand_out(samples.y)).any():
            samples.y[is_wild] = np.nan
            now, again = self.taken(self.unused(), samples)
            gate, estimate = gate._replace(grain=None), part_of(replace(again, wild=is_wild), slice(-1, None))
        return now, gate._replace(early=None if is_over else early), estimate

    def _gated(self, start: StreamState, gate: Gate, latest: Estimate, samples: Samples) -> Outcome:
        """Take samples up to the next step. Each wild one is masked when it is found, and the chunk run again."""
        tame, is_wild = samples._replace(y=samples.y.copy()), np.zeros(len(samples.y), bool)
        steps = np.diff(samples.times, prepend=Memory(*start.memory).time)
        now, estimate = self.taken(start, tame)
        expected, spread = _predictions(latest, estimate, steps, samples.noise)
        for k, value in enumerate(samples.y.tolist()):
            gate, is_wild[k], height = gate.after(value, float(value - expected[k]), float(spread[k]))
            if height:
                now, gate, estimate = self._stepped(start, gate, tame.part(slice(k + 1)), height)
                break
            if is_wild[k]:
                tame.y[k] = np.nan
                now, estimate = self.taken(start, tame)
                expected, spread = _predictions(latest, estimate, steps, samples.noise)
        return now, gate, replace(estimate, wild=is_wild[: len(estimate.gcv)])

    def _stepped(self, now: StreamState, gate: Gate, samples: Samples, height: float) -> Outcome:
        """The last sample confirms a step, which goes into the level that is taken off the values."""
        parts = []
        if len(samples.y) > 1:
            now, estimate = self.taken(now, samples.part(slice(-1)))
            parts.append(estimate)
        raised = now._replace(memory=now.memory + Memory(time=0, level=height))
        now, estimate = self.taken(raised, samples.part(slice(-1, None)))
        recent = [[count, size] for count, size in gate.steps if count > now.taken - self.lag]
        return now, gate._replace(steps=[*recent, [now.taken, height]]), joined([*parts, estimate])


def _predictions(first: Estimate, later: Estimate, steps: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each sample as the estimate before it predicts it, and a bound on the standard deviation of that."""

    def before(read: Callable[[Estimate], np.ndarray]) -> np.ndarray:
        return np.concatenate([read(first)[None], read(later)[:-1]])

    order, noise_var = later.mean.shape[1], before(lambda x: x.noise_std) ** 2
    reach = steps[:, None] ** np.arange(order) / [math.factorial(k) for k in range(order)]
    driven = steps * reach[:, -1] ** 2 / (2 * order - 1) / before(lambda x: x.params["gamma"])
    spread = np.sqrt(np.vecdot(reach, before(lambda x: x.std)) ** 2 + noise_var * (noise + driven))
    return np.vecdot(reach, before(lambda x: x.mean)), spread
