"""The distributions that `Generalised` takes: counts, proportions, amounts and heavy tails.

Each log density is its peak less its deviance, as in Loader (2000). So large counts keep their digits in float32.
"""

import math
from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jaxtyping import ArrayLike, Bool, PRNGKeyArray

from gcvax.models.family import Family
from gcvax.numerics.checks import checked_values, is_concrete, require
from gcvax.numerics.control_flow import Either, library

__all__ = ["Binomial", "Family", "Gamma", "NegativeBinomial", "Poisson", "StudentT", "Tweedie"]

STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)  # the series of log y!, in 1 / y
STIRLING_FROM = 15  # where it is exact in float64
WIDE = 1e4  # the variance of a count from which it is drawn as a normal with a skew


class _ByDeviance(Family):
    """The densities and moments take NumPy arrays too, and then compile nothing."""

    def log_density(self, y: Either, signal: Either, gamma: Either) -> Either:
        return self._log_peak(y, gamma) - self.deviance(y, signal, gamma) / (2 * gamma)

    @abstractmethod
    def _log_peak(self, y: Either, gamma: Either) -> Either:
        """The log density at the signal that suits y best."""


class _Counts(_ByDeviance):
    """Any γ but 1 makes a quasi-likelihood, whose variance is γ times as large."""

    is_discrete: ClassVar[bool] = True

    def is_distribution(self, gamma: Array) -> Bool[Array, "*shape"]:
        return gamma == 1

    def is_possible(self, y: Array) -> Bool[Array, "*shape"]:
        return (y >= 0) & (y == jnp.round(y)) & (self.is_informative() | (y == 0))


class Poisson(_Counts):
    """Counts with the mean `exposure · exp(signal)`. Give it γ = 1.

    Args:
        exposure: The time, area or population behind each count. With 0, the count is taken as missing.

    Examples:
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.0), gcvax.families.Poisson(exposure=[1, 2, 3]))
        >>> print(gcvax.smooth(model, [1, 6, 5], 1.0).fitted.round(2))
        [2. 4. 6.]
    """

    exposure: Either

    def __init__(self, exposure: ArrayLike = 1.0) -> None:
        self.exposure = _checked_exposure(exposure)

    def mean(self, signal: Either) -> Either:
        return self.exposure * library(signal).exp(signal)

    def variance(self, signal: Either, gamma: Either) -> Either:
        return gamma * self.mean(signal)

    def deviance(self, y: Either, signal: Either, gamma: Either) -> Either:
        return _count_deviance(y, self.exposure, signal)

    def weight(self, y: Array, signal: Array, gamma: Array) -> Array:
        return self.mean(signal) / gamma

    def start(self, y: Array, gamma: Array) -> Array:
        return jnp.log((y + 1 / 2) / _or_one(self.exposure))

    def sample(self, key: PRNGKeyArray, signal: Array, gamma: Array) -> Array:
        return _poisson_draw(key, self.mean(signal))

    def is_informative(self) -> Either:
        return self.exposure != 0

    def _log_peak(self, y: Either, gamma: Either) -> Either:
        return _poisson_peak(y) - (y > 0) * library(gamma).log(gamma) / 2


class Binomial(_Counts):
    """The number of successes in some trials, whose log odds are the signal. Give it γ = 1.

    Args:
        trials: How many there are behind each sample: 1 for single outcomes. With 0, the sample is taken as missing.

    Examples:
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.0), gcvax.families.Binomial(trials=[4, 6, 10]))
        >>> print(gcvax.smooth(model, [1, 2, 2], 1.0).fitted.round(2))
        [1.  1.5 2.5]
    """

    trials: Either

    def __init__(self, trials: ArrayLike) -> None:
        trials = _numbers(trials)
        is_count = (trials >= 0) & (trials < np.inf) & (trials == trials.round())
        self.trials = checked_values(trials, is_count, "trials must be whole numbers. Give 0 where there were none.")

    def mean(self, signal: Either) -> Either:
        return self.trials * library(signal).exp(_log_chance(signal))

    def variance(self, signal: Either, gamma: Either) -> Either:
        return gamma * self.trials * _bernoulli_variance(signal)

    def deviance(self, y: Either, signal: Either, gamma: Either) -> Either:
        return _binomial_deviance(y, self.trials - y, signal)

    def weight(self, y: Array, signal: Array, gamma: Array) -> Array:
        return self.trials * _bernoulli_variance(signal) / gamma

    def start(self, y: Array, gamma: Array) -> Array:
        return jnp.log((y + 1 / 2) / (self.trials - y + 1 / 2))

    def sample(self, key: PRNGKeyArray, signal: Array, gamma: Array) -> Array:
        rarer = jax.nn.sigmoid(-abs(signal))
        drawn = jax.random.binomial(key, self.trials, rarer, dtype=signal.dtype)
        drawn = _normal_if_wide(key, drawn, self.trials * rarer, self.variance(signal, 1), 1 - 2 * rarer)
        return jnp.where(signal > 0, self.trials - drawn, drawn)

    def is_possible(self, y: Array) -> Bool[Array, "*shape"]:
        return super().is_possible(y) & (y <= self.trials)

    def is_informative(self) -> Either:
        return self.trials != 0

    def _log_peak(self, y: Either, gamma: Either) -> Either:
        return _binomial_peak(y, self.trials - y) - ((y > 0) & (y < self.trials)) * library(gamma).log(gamma) / 2


class NegativeBinomial(_Counts):
    """Counts with the mean μ = `exposure · exp(signal)`, and the variance μ + μ² / `size`. Give it γ = 1.

    Args:
        size: The smaller it is, the more the counts scatter. Tune it as `Positive`, by the likelihood.
        exposure: As for `Poisson`.

    Examples:
        >>> print(gcvax.families.NegativeBinomial(size=2.0).variance(np.log(4.0), 1.0).round(1))
        12.0
    """

    size: Either
    exposure: Either

    def __init__(self, size: ArrayLike, exposure: ArrayLike = 1.0) -> None:
        self.size, self.exposure = _checked_positive("size", size), _checked_exposure(exposure)

    def mean(self, signal: Either) -> Either:
        return self.exposure * library(signal).exp(signal)

    def variance(self, signal: Either, gamma: Either) -> Either:
        return gamma * self.mean(signal) * (1 + self.mean(signal) / self.size)

    def deviance(self, y: Either, signal: Either, gamma: Either) -> Either:
        return _binomial_deviance(y, self.size, self._log_odds(signal))

    def weight(self, y: Array, signal: Array, gamma: Array) -> Array:
        return (y + self.size) * _bernoulli_variance(self._log_odds(signal)) / gamma

    def start(self, y: Array, gamma: Array) -> Array:
        return jnp.log((y + 1 / 2) / _or_one(self.exposure))

    def sample(self, key: PRNGKeyArray, signal: Array, gamma: Array) -> Array:
        of_rate, of_count = jax.random.split(key)
        return _poisson_draw(of_count, _gamma_draw(of_rate, self.mean(signal), self.size))

    def is_informative(self) -> Either:
        return self.exposure != 0

    def _log_odds(self, signal: Either) -> Either:
        """The count is that of the successes before `size` failures."""
        return signal + library(self.size, self.exposure).log(_or_one(self.exposure) / self.size)

    def _log_peak(self, y: Either, gamma: Either) -> Either:
        xp = library(y, gamma, self.size)
        return _binomial_peak(y, self.size) - xp.log1p(y / self.size) - (y > 0) * xp.log(gamma) / 2


class Tweedie(_ByDeviance):
    """Amounts with the mean μ = exp(signal), and the variance γ μ to some power.

    It is Nelder and Pregibon's extended quasi-likelihood, and so gives no draws and no intervals for new samples.

    Args:
        power: From 0 to 2. Below 2, amounts may be zero.

    Examples:
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.0), gcvax.families.Tweedie(power=1.5))
        >>> print(gcvax.smooth(model, [0.0, 2.5, 0.5], 1.0).fitted.round(2))
        [1. 1. 1.]
    """

    power: float = eqx.field(static=True)

    def __init__(self, power: float) -> None:
        require(is_concrete(power) and 0 <= power <= 2, "power must be a fixed number from 0 to 2.")
        self.power = float(power)

    def mean(self, signal: Either) -> Either:
        return library(signal).exp(signal)

    def variance(self, signal: Either, gamma: Either) -> Either:
        return gamma * self.mean(self.power * signal)

    def deviance(self, y: Either, signal: Either, gamma: Either) -> Either:
        xp, rest = library(y, signal), 2 - self.power
        log_ratio = signal - xp.log(_or_one(y))
        of_positive = _or_one(y) ** rest * (_box_cox(log_ratio, rest) - _box_cox(log_ratio, rest - 1))
        return 2 * (xp.where(y > 0, of_positive, xp.exp(rest * signal) / rest) if rest else of_positive)

    def weight(self, y: Array, signal: Array, gamma: Array) -> Array:
        """Below a power of 1 the curvature may be negative, and its expectation serves."""
        share = min(2 - self.power, 1)
        return self.mean((1 - self.power) * signal) * (share * self.mean(signal) + (1 - share) * y) / gamma

    def start(self, y: Array, gamma: Array) -> Array:
        """For a zero, the mean that is as large as its standard deviation."""
        return jnp.where(y > 0, jnp.log(_or_one(y)), jnp.log(gamma) / (2 - self.power or 1))

    def is_possible(self, y: Array) -> Bool[Array, "*shape"]:
        return y > 0 if self.power == 2 else y >= 0

    def is_distribution(self, gamma: Array) -> ArrayLike:
        return False

    def _log_peak(self, y: Either, gamma: Either) -> Either:
        xp = library(y, gamma)
        return xp.where(y > 0, -(xp.log(math.tau * gamma) + self.power * xp.log(_or_one(y))) / 2, 0)


class Gamma(Tweedie):
    """Positive amounts with the mean exp(signal), and a relative error. γ is its square, which is 1 / shape.

    Examples:
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.0), gcvax.families.Gamma())
        >>> print(gcvax.smooth(model, [0.5, 4.0, 1.5], 0.25).fitted.round(2))
        [2. 2. 2.]
    """

    def __init__(self) -> None:
        super().__init__(2)

    def sample(self, key: PRNGKeyArray, signal: Array, gamma: Array) -> Array:
        return _gamma_draw(key, self.mean(signal), 1 / gamma).clip(jnp.finfo(signal.dtype).tiny)

    def is_distribution(self, gamma: Array) -> ArrayLike:
        return True

    def _log_peak(self, y: Either, gamma: Either) -> Either:
        xp = library(y, gamma)
        return _poisson_peak(1 / gamma) - xp.log(gamma) - xp.log(y)


class StudentT(_ByDeviance):
    """The signal plus noise with heavy tails. γ is the square of its scale.

    Args:
        df: The degrees of freedom. The fewer they are, the less a sample counts that lies far off. 4 is usual.

    Examples:
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.0), gcvax.families.StudentT(df=4.0))
        >>> print(gcvax.smooth(model, [0.9, 1.0, 50.0, 1.1], 0.01).fitted.round(2))
        [1. 1. 1. 1.]
    """

    df: Either

    def __init__(self, df: ArrayLike) -> None:
        self.df = _checked_positive("df", df)

    def mean(self, signal: Either) -> Either:
        return signal

    def variance(self, signal: Either, gamma: Either) -> Either:
        xp, is_finite = library(signal, gamma, self.df), self.df > 2
        variance = gamma * self.df / xp.where(is_finite, self.df - 2, 1)
        return xp.where(is_finite, variance, np.inf) * xp.ones_like(signal)

    def deviance(self, y: Either, signal: Either, gamma: Either) -> Either:
        return gamma * (self.df + 1) * library(y, signal, gamma).log1p((y - signal) ** 2 / (self.df * gamma))

    def weight(self, y: Either, signal: Either, gamma: Either) -> Either:
        """The curvature is negative in the tails. This is the precision that the noise is expected to have, given y."""
        return (self.df + 1) / (self.df * gamma + (y - signal) ** 2)

    def start(self, y: Array, gamma: Array) -> Array:
        return y

    def sample(self, key: PRNGKeyArray, signal: Array, gamma: Array) -> Array:
        return signal + jnp.sqrt(gamma) * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def is_possible(self, y: Array) -> Bool[Array, "*shape"]:
        return jnp.isfinite(y)

    def _log_peak(self, y: Either, gamma: Either) -> Either:
        xp, half, more = library(gamma, self.df), self.df / 2, (self.df + 1) / 2
        over_the_normal = (more - 1) * xp.log1p(1 / self.df) - 1 / 2 + _poisson_peak(half) - _poisson_peak(more)
        return over_the_normal - xp.log(math.tau * gamma) / 2


def _numbers(values: ArrayLike) -> Either:
    return values if isinstance(values, Array) else library(values).asarray(values, float)


def _checked_exposure(exposure: ArrayLike) -> Either:
    values = _numbers(exposure)
    message = "exposure must be finite and not negative. Give 0 where nothing was observed."
    return checked_values(values, (values >= 0) & (values < np.inf), message)


def _checked_positive(name: str, given: ArrayLike) -> Either:
    values = _numbers(given)
    return checked_values(values, (values > 0) & (values < np.inf), f"{name} must be positive and finite.")


def _or_one(x: Either) -> Either:
    """In place of a zero whose log would spoil a gradient, though it is not used."""
    return library(x).where(x == 0, 1, x)


def _box_cox(log_x: Either, power: float) -> Either:
    return library(log_x).expm1(power * log_x) / power if power else log_x


def _log_chance(log_odds: Either) -> Either:
    return -library(log_odds).logaddexp(0, -log_odds)


def _bernoulli_variance(log_odds: Either) -> Either:
    return library(log_odds).exp(_log_chance(log_odds) + _log_chance(-log_odds))


def _count_deviance(y: Either, scale: Either, log_share: Either) -> Either:
    """Poisson's, for the mean `scale · exp(log_share)`."""
    xp = library(y, scale, log_share)
    log_ratio = xp.log(_or_one(scale) / _or_one(y)) + log_share
    return 2 * xp.where(y > 0, y * (xp.expm1(log_ratio) - log_ratio), scale * xp.exp(log_share))


def _binomial_deviance(successes: Either, failures: Either, log_odds: Either) -> Either:
    trials = successes + failures
    of_successes = _count_deviance(successes, trials, _log_chance(log_odds))
    return of_successes + _count_deviance(failures, trials, _log_chance(-log_odds))


def _poisson_peak(y: Either) -> Either:
    """y log y − y − log y!, whose terms nearly cancel."""
    if (xp := library(y)) is np:
        from scipy.special import gammaln
    else:
        gammaln = special.gammaln
    is_small = y < STIRLING_FROM
    small, large = xp.where(is_small, y, 0), xp.where(is_small, STIRLING_FROM, y)
    series = 0
    for coefficient in STIRLING:
        series = series / large**2 + coefficient
    by_stirling = -xp.log(math.tau * large) / 2 - series / large
    return xp.where(is_small, small * xp.log(_or_one(small)) - small - gammaln(small + 1), by_stirling)


def _binomial_peak(successes: Either, failures: Either) -> Either:
    return _poisson_peak(successes) + _poisson_peak(failures) - _poisson_peak(successes + failures)


def _gamma_draw(key: PRNGKeyArray, mean: Array, shape: Array) -> Array:
    return mean * jax.random.gamma(key, shape, mean.shape, mean.dtype) / shape


def _poisson_draw(key: PRNGKeyArray, mean: Array) -> Array:
    return _normal_if_wide(key, jax.random.poisson(key, mean).astype(mean.dtype), mean, mean, 1)


def _normal_if_wide(key: PRNGKeyArray, count: Array, mean: Array, variance: Array, skew: ArrayLike) -> Array:
    """JAX draws large counts with a wrong variance. `skew` is the third cumulant over that, for Cornish and Fisher."""
    z = jax.random.normal(key, mean.shape, mean.dtype)
    return jnp.where(variance > WIDE, jnp.round(mean + jnp.sqrt(variance) * z + skew * (z**2 - 1) / 6), count)
