"""Running a spline's samples through its gate. Samples are three rows: times, values and noise variances."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gcvax.streams.estimates import Estimate, joined, part_of
from gcvax.streams.stream_state import SHORT_CHUNK, StreamState
from gcvax.streams.validation_gate import WARM_UP, WARM_UP_ROWS, Gate, stand_out

Outcome = tuple[StreamState, Gate, Estimate]


class GatedRun(NamedTuple):
    taken: Callable[[StreamState, np.ndarray], tuple[StreamState, Estimate]]  # with no gate
    unused: Callable[[], StreamState]  # before any sample
    lag: int  # samples for which a step is remembered

    def run(self, now: StreamState, gate: Gate, latest: Estimate, samples: np.ndarray) -> Outcome:
        parts = []
        while samples.size:
            if gate.early is None:
                now, gate, estimate = self._gated(now, gate, latest, samples[:, :SHORT_CHUNK])
            else:
                now, gate, estimate = self._warming_up(now, gate, samples[:, :1])
            parts.append(estimate)
            latest, samples = part_of(estimate, -1), samples[:, len(estimate.gcv) :]
        return now, gate, joined(parts)

    def _warming_up(self, now: StreamState, gate: Gate, sample: np.ndarray) -> Outcome:
        """Take one sample. After the first few, start again without those of them that stand out."""
        (now, estimate), (gate, _, _) = self.taken(now, sample), gate.after(float(sample[1, 0]), 0, 0)
        early = [*(gate.early or []), [None if np.isnan(x) else x for x in sample[:, 0].tolist()]]
        samples = np.array(early, float).T
        is_over = np.count_nonzero(~np.isnan(samples[1])) >= WARM_UP or len(early) >= WARM_UP_ROWS
        if is_over and (is_wild := stand_out(samples[1])).any():
            samples[1, is_wild] = np.nan
            now, again = self.taken(self.unused(), samples)
            gate, estimate = gate._replace(grain=None), part_of(replace(again, wild=is_wild), slice(-1, None))
        return now, gate._replace(early=None if is_over else early), estimate

    def _gated(self, start: StreamState, gate: Gate, latest: Estimate, samples: np.ndarray) -> Outcome:
        """Take samples up to the next step. Each wild one is masked when it is found, and the chunk run again."""
        tame, is_wild = samples.copy(), np.zeros(samples.shape[1], bool)
        steps = np.diff(samples[0], prepend=start.memory[0])
        now, estimate = self.taken(start, tame)
        expected, spread = _predictions(latest, estimate, steps, samples[2])
        for k, value in enumerate(samples[1].tolist()):
            gate, is_wild[k], height = gate.after(value, float(value - expected[k]), float(spread[k]))
            if height:
                now, gate, estimate = self._stepped(start, gate, tame[:, : k + 1], height)
                break
            if is_wild[k]:
                tame[1, k] = np.nan
                now, estimate = self.taken(start, tame)
                expected, spread = _predictions(latest, estimate, steps, samples[2])
        return now, gate, replace(estimate, wild=is_wild[: len(estimate.gcv)])

    def _stepped(self, now: StreamState, gate: Gate, samples: np.ndarray, height: float) -> Outcome:
        """The last sample confirms a step, which goes into the level that is taken off the values."""
        parts = []
        if samples.shape[1] > 1:
            now, estimate = self.taken(now, samples[:, :-1])
            parts.append(estimate)
        now, estimate = self.taken(now._replace(memory=now.memory + np.array([0, height])), samples[:, -1:])
        recent = [step for step in gate.steps if step[0] > now.taken - self.lag]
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
