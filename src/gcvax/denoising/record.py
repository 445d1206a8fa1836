"""A series in the form that the search works on: free of its units, its direction in time and its rounding."""

from typing import NamedTuple

import numpy as np

from gcvax.inputs.clock import PAUSE

ROUNDING = 1e-13  # of a number that took some arithmetic: hundreds of times that of one operation
FINEST = 1e-9  # the least noise that is believed, relative to the spread of the values
SEGMENT = 64  # samples, in the spectrum that shows a steep filter
ONE_COUNT = 1.5  # in steps of rounding: between a change of one and one of two
MOSTLY_DISTINCT = 0.75  # of the values. With more, ties are too rare to score by (judged)
LASTING = 6  # samples from one jump to the next, at least. A shorter excursion is a flicker, a burst or a pulse
NEIGHBOURS, LOCAL = 5, 15  # the samples in a window that sees past an outlier, and in one that shows a level
EQUAL_STEPS = 1.01  # the ratio within which steps are one, printed digits allowed for
SHORT_RUN = 8  # samples, too few to be a record of their own
ON_A_GRID = 0.9  # the coherence of the steps. A jitter of a twentieth of a step leaves this much
OF_PASS_BAND = 5e-3  # its power, which the floor may have (judged)
OVER_STOP_BAND = 30  # times its power, which hides its shape (judged)
STEEP = 10  # the fall in power over the top of the spectrum, from which a filter is steep (judged)


class Units(NamedTuple):
    """A record's times are (t − origin) / step, its values (y − level) / size, and its weights w / weight."""

    origin: float
    step: float  # negative if the record runs backwards
    level: float
    size: float
    weight: float

    def elapsed(self, t: np.ndarray) -> np.ndarray:
        return (t - self.origin) / self.step

    def times(self, elapsed: np.ndarray) -> np.ndarray:
        return self.origin + self.step * elapsed


class Record(NamedTuple):
    """Times are in typical steps, and values have a spread of about 1."""

    t: np.ndarray
    steps: np.ndarray  # into each sample
    y: np.ndarray  # dithered, so that no decomposition can score by explaining exact ties or an empty band
    exact: np.ndarray
    noise: np.ndarray  # the variance that the weights give each sample
    zero: float  # where the caller's zero lies
    resolution: float
    dither: float  # its variance
    slots: int  # the highest order that a trend may have
    scale: float | None = None  # σ², if it is known

    @property
    def within_bursts(self) -> float:
        """The step there, or 1 if the samples come in none."""
        steps = self.steps[self.steps > 0]
        short = float(np.quantile(steps, 0.25))
        return short if short < 1 / PAUSE else 1.0

    @property
    def is_on_a_grid(self) -> bool:
        """Whether its steps are whole, so that all that is quicker than two of them has an alias that is slower."""
        return self.keeps_its_phase(1.0)

    def keeps_its_phase(self, period: float) -> bool:
        """Whether the steps are whole numbers of this period."""
        return bool(abs(np.exp(2j * np.pi * self.steps / period).mean()) > ON_A_GRID)

    def block(self, rows: slice) -> "Record":
        t = self.t[rows] - self.t[rows][0]
        values = {name: getattr(self, name)[rows] for name in ("y", "exact", "noise")}
        return self._replace(t=t, steps=np.diff(t, prepend=0), **values)


def recorded(
    t: np.ndarray, y: np.ndarray, weights: np.ndarray, slots: int, noise_std: float | None = None
) -> tuple[Record, Units, slice]:
    """The record of samples in order of time, its units, and the order in which it holds them."""
    largest = abs(y).max()
    y = y / largest  # squares would overflow
    level, size = np.median(y), running_median(y).std()
    size = max(size, np.median(abs(y - level))) or y.std()
    # The search is not symmetric in time, so each series is given a direction of its own: its sharpest changes rise.
    direction = 1 if (np.diff(y / size) ** 3).sum() >= 0 else -1
    order, gaps = slice(None, None, direction), np.diff(t)
    step, weight = direction * _typical_step(gaps[gaps > 0]), float(np.median(weights))
    units = Units(float(t[order][0]), step, level * largest, size * largest, weight)

    elapsed, exact = units.elapsed(t[order]), (y[order] - level) / size
    resolution, is_rounded = resolution_of(exact)
    floor = max(_band_floor(exact), FINEST**2)
    rng = np.random.default_rng(0)
    dither = is_rounded * resolution * rng.uniform(-0.5, 0.5, len(t)) + np.sqrt(floor) * rng.normal(size=len(t))
    steps, noise = np.diff(elapsed, prepend=0), weight / weights[order]
    variance = floor + is_rounded * resolution**2 / 12
    scale = None if noise_std is None else (noise_std / units.size) ** 2 / weight + variance
    return (
        Record(elapsed, steps, exact + dither, exact, noise, -level / size, resolution, variance, slots, scale),
        units,
        order,
    )


def _typical_step(gaps: np.ndarray) -> float:
    """If the samples come in short bursts, such as two in a night, it is that from one burst to the next."""
    pauses = gaps[gaps > PAUSE * np.quantile(gaps, 0.25)]
    return float(np.median(pauses if len(pauses) > max(len(gaps) / SHORT_RUN, SHORT_RUN) else gaps))


def running_median(y: np.ndarray, width: int = NEIGHBOURS) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(y, width, mode="mirror")


def resolution_of(y: np.ndarray) -> tuple[float, bool]:
    """The step between the values that can occur, and whether it is coarse enough to make ties common."""
    values, counts = np.unique(y, return_counts=True)
    gaps, commonest = np.diff(values), counts.argmax()
    if len(values) > MOSTLY_DISTINCT * len(y):
        return float(gaps.min()), False
    step = float(gaps[max(commonest - 1, 0) : commonest + 1].min())
    # A rounded value flickers, or climbs by equal steps. Levels that do neither are a signal with no noise.
    flickers = np.diff(np.flatnonzero(np.diff(y, prepend=np.inf, append=np.inf))).min() < LASTING
    is_a_staircase = len(gaps) > 1 and np.median(gaps) < EQUAL_STEPS * gaps.min()
    return step if flickers or is_a_staircase else step / 1e4, True


def _band_floor(y: np.ndarray) -> float:
    """The white noise that hides the stop band of a steep filter.

    Nothing is learnt there about the signal, yet its exact shape would outweigh all else in the likelihood.
    """
    if len(y) < 2 * SEGMENT:
        return 0
    segments = np.diff(y[: (len(y) - 1) // SEGMENT * SEGMENT + 1]).reshape(-1, SEGMENT)
    window = np.blackman(SEGMENT)
    power = np.median(abs(np.fft.rfft(segments * window)[:, 1:]) ** 2, 0) / (window @ window) / np.log(2)
    power /= 4 * np.sin(np.pi * np.arange(1, len(power) + 1) / SEGMENT) ** 2  # undoes the differences
    _, low, _, _, upper, _, _, top = power.reshape(8, -1).mean(1)
    return float(min(OF_PASS_BAND * low, OVER_STOP_BAND * upper)) if top < upper / STEEP else 0
