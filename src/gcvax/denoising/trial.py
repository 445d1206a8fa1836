"""A decomposition of a record is a set of parts. A trial is one with its score, by which they are compared."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from gcvax.denoising.filter_smoother import CHUNKS, Fixed, Pass, Rows, Smoothed
from gcvax.denoising.record import Record
from gcvax.denoising.wording import Wording
from gcvax.numerics.correlation import autocorrelation

WIDEST = 1e9  # the variance that the trend may gain in a gap. Longer gaps are shortened, or the filter loses its digits
CORRELATED = 2.3  # standard errors
FOREVER = 1e18  # the step into the first sample, after which every rotation has settled


class Parameter(NamedTuple):
    """A number that a part leaves to the score, on a scale where 1 is a large change."""

    value: float
    low: float
    high: float


class Rotations(NamedTuple):
    """A stationary process: the sum of the real parts of damped rotations."""

    poles: np.ndarray
    settled_cov: np.ndarray
    terms: np.ndarray  # for each, the term of the signal that it belongs to, or NOISE


NOISE = -1


class Part:
    """One thing that a series may hold. Parts are immutable, and their variances are relative to the scale σ²."""

    is_costly = False  # to improve
    sets_samples_aside = False
    is_kept_afresh = False  # whether a new start within its branch has it too

    @property
    def admits_correlation(self) -> bool:
        return True

    @property
    def place(self) -> Any:
        """A decomposition holds one part in each place."""
        return type(self)

    @property
    def variant(self) -> Hashable:
        """What makes this a different model from another part in its place, rather than a different setting."""
        return None

    def overconfidence(self, trial: "Trial") -> float:
        """By what factor the signal's variance is too small, when this part's own settings are taken as known."""
        return 1.0

    def contribute(self, draft: "Draft") -> None:
        raise NotImplementedError

    def log_prior(self, trial: "Trial") -> float:
        """What of the prior the parameters must heed. It may not use the backward pass."""
        return 0.0

    def penalties(self, trial: "Trial") -> np.ndarray | float:
        """The rest of the prior, as what each sample takes off the score."""
        return 0.0

    def parameters(self, record: Record) -> list[Parameter]:
        return []

    def with_values(self, values: Sequence[float]) -> Self:
        """With these values of its parameters."""
        return self

    def improved(self, trial: "Trial") -> Self:
        """A step towards a better score, in all but the parameters."""
        return self

    def spliced(self, other: Self, where: np.ndarray, scale_ratio: float) -> Self:
        """Like `other` at the samples that are flagged. `scale_ratio` is its σ² over ours."""
        return self

    def described(self, trial: "Trial", words: Wording) -> list[str]:
        """What it adds to the signal, in sentences for the summary."""
        return []


P = TypeVar("P", bound=Part)


class Decomposition:
    def __init__(self, *parts: Part) -> None:
        self._parts = {part.place: part for part in parts}

    def __iter__(self) -> Iterator[Part]:
        return iter(self._parts.values())

    def __getitem__(self, kind: type[P]) -> P:
        return self.all(kind)[0]

    def get(self, kind: type[P]) -> P | None:
        return next(iter(self.all(kind)), None)

    def all(self, kind: type[P]) -> list[P]:
        return [part for part in self if isinstance(part, kind)]

    def having(self, *parts: Part) -> "Decomposition":
        return Decomposition(*self, *parts)

    def without(self, *kinds: type[Part]) -> "Decomposition":
        return Decomposition(*(part for part in self if not isinstance(part, kinds)))

    @property
    def model(self) -> Hashable:
        return frozenset((part.place, part.variant) for part in self)


class Draft:
    """The state space model of a decomposition, which its parts fill in."""

    def __init__(self, record: Record, decomposition: Decomposition) -> None:
        self.record = record
        self.y = record.y
        self.spread = 1.0  # of y
        self.least_scale, self.most_scale = (0.0, np.inf) if record.scale is None else (record.scale,) * 2
        self.known: Any = 0.0  # the signal that is no state
        self.effects: Any = 0.0  # of covariates, which are no signal
        self.level: Any = 1.0  # the variance of all the noise
        self.white_share: Any = record.noise
        self.wild: Any = 0.0  # the variance of outliers
        self.order = 1
        self.roughness: Any = 0.0
        self.jump: Any = 0.0
        self.wave_level: Any = 1.0
        self.noise_memory = 0.0  # in steps
        self.rotations: list[Rotations] = []
        for part in decomposition:
            part.contribute(self)

    @cached_property
    def white(self) -> np.ndarray:
        return self.level * self.white_share

    @cached_property
    def typical_level(self) -> float:
        return float(np.exp(np.log(self.level).mean()))

    @cached_property
    def has_swings(self) -> bool:
        """Whether the signal holds waves or lines beside the trend."""
        return bool(np.any(self.known) or (self.joined.terms != NOISE).any())

    @cached_property
    def joined(self) -> Rotations:
        """All rotations, with idle ones that bring a short record's model to one of a few sizes."""
        count = sum(len(group.poles) for group in self.rotations)
        if count and len(self.y) <= 16 * CHUNKS[-1]:
            count += count % 2
        poles, cov, terms = -np.ones(count, complex), np.zeros((2 * count, 2 * count)), np.full(count, NOISE)
        first = 0
        for group in self.rotations:
            last = first + len(group.poles)
            poles[first:last], terms[first:last] = group.poles, group.terms
            cov[2 * first : 2 * last, 2 * first : 2 * last] = group.settled_cov
            first = last
        return Rotations(poles, cov, terms)

    def reader(self, nu: int = 0, term: int | None = None) -> np.ndarray:
        """What reads derivative `nu` of the signal, or of one term of it, off the state."""
        poles, _, terms = self.joined
        of_trend = (np.arange(self.record.slots) == nu) & (not term)
        of_rotations = poles**nu * (terms != NOISE if term is None else terms == term)
        return np.append(of_trend, of_rotations.conj().view(float))

    def fixed(self) -> Fixed:
        poles, cov, terms = self.joined
        order = np.eye(self.record.slots)[self.order - 1]
        return Fixed(order, self.reader(), -poles.real, poles.imag, cov, np.array([terms == NOISE, terms == 0], float))

    def rows(self) -> Rows:
        steps = trend_steps = self.record.steps
        if (gaps := np.flatnonzero(steps > 2)).size:
            longest = (WIDEST * self.typical_level / self.roughness[gaps]) ** (1 / (2 * self.order - 1))
            trend_steps = steps.copy()
            trend_steps[gaps] = np.minimum(steps[gaps], longest.clip(2))
        y, white, steps = self.y - self.known - self.effects, self.white + self.wild, np.append(FOREVER, steps[1:])
        return Rows(y, white, steps, trend_steps, self.roughness, self.jump, self.level, self.wave_level)


class Trial:
    """The score is the log-likelihood, with σ² at its best, plus the log prior of every part."""

    def __init__(self, record: Record, decomposition: Decomposition) -> None:
        self.record, self.decomposition, self.draft = record, decomposition, Draft(record, decomposition)
        self.fixed, self.rows = self.draft.fixed(), self.draft.rows()
        self.run, self.states = Pass(self.fixed, self.rows), len(self.fixed.reader)
        self.errors, self.variances, is_free = self.run.innovations
        self.is_free, self.free = is_free > 0, is_free.sum()
        self.whitened = self.errors / np.sqrt(self.variances)
        self.squares = float(self.whitened @ self.whitened)
        self.scale = min(max(self.squares / self.free, self.draft.least_scale), self.draft.most_scale)
        self.log_variances = np.log(self.variances)
        self.notes: dict[Hashable, Any] = {}  # what parts have worked out from this trial, for each other

    def of(self, decomposition: Decomposition) -> "Trial":
        return Trial(self.record, decomposition)

    def having(self, *parts: Part) -> "Trial":
        return self.of(self.decomposition.having(*parts))

    @cached_property
    def log_likelihood(self) -> float:
        return -(self.free * np.log(2 * np.pi * self.scale) + self.squares / self.scale + self.log_variances.sum()) / 2

    @cached_property
    def forward_score(self) -> float:
        """The score before the penalties, which the filter alone gives."""
        return _or_worst(self.log_likelihood + sum(part.log_prior(self) for part in self.decomposition))

    @cached_property
    def score(self) -> float:
        return _or_worst(self.forward_score - self.penalties.sum()) if self.is_sound else -np.inf

    @cached_property
    def is_sound(self) -> bool:
        return self.forward_score > -np.inf and bool(np.isfinite(sum(column.sum() for column in self.smoothed)))

    @cached_property
    def penalties(self) -> np.ndarray:
        return np.zeros(len(self.errors)) + sum(part.penalties(self) for part in self.decomposition)

    @cached_property
    def smoothed(self) -> Smoothed:
        return self.run.smoothed()

    @property
    def signal(self) -> np.ndarray:
        """With the effects of any covariates."""
        return self.smoothed.mean + self.draft.known + self.draft.effects

    @property
    def expected_scale(self) -> float:
        """The posterior mean of σ², which few samples leave above its likeliest value."""
        if self.record.scale == self.draft.most_scale:
            return max(self.scale - self.record.dither, 0)
        return self.scale * self.free / max(self.free - 2, 1)

    @property
    def noise_std(self) -> float:
        return float(np.sqrt(self.scale * self.draft.typical_level))

    @property
    def dof(self) -> float:
        """Of the states of the signal."""
        return float(len(self.errors) - self.rows.white @ self.smoothed.D - self.smoothed.noise_dof.sum())

    @property
    def is_correlated(self) -> bool:
        """Whether the innovations are."""
        return bool(abs(autocorrelation(self.whitened, [1, 2])).max() * np.sqrt(len(self.errors)) > CORRELATED)

    def sample_scores(self) -> np.ndarray:
        """The share of each sample in the score."""
        return -(np.log(self.scale) + self.log_variances + self.whitened**2 / self.scale) / 2 - self.penalties


def best_of(*trials: Trial) -> Trial:
    return max(trials, key=lambda trial: trial.score)


def _or_worst(score: float) -> float:
    return float(score) if np.isfinite(score) else -np.inf
