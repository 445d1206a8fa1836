"""Continuous-time models: the generalised splines of Osborne and Prvan (1988)."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float

from gcvax.compilation.snapshot import Snapshot
from gcvax.models import discretisation
from gcvax.models.discretisation import Matrices, Steps
from gcvax.models.model import Model, check_covariance
from gcvax.numerics.checks import checked_count, checked_values, is_concrete, require
from gcvax.numerics.linalg import Matrix, Scalar, Vector, block_diagonal
from gcvax.numerics.precision import cast, common_dtype, refuse_dates
from gcvax.numerics.settings import enable_x64, own_settings, pure
from gcvax.numerics.trees import assembled, replaced

HIGHEST_ORDER = 4
MOST_HARMONICS = 100  # of a season. Its model then holds 80,000 numbers for each sample
MATERN_DIFFUSIONS = {0.5: 2.0, 1.5: 4.0, 2.5: 16 / 3}  # by smoothness, for a variance of 1
NO_LONGER_MATERN = (
    "The matrices of this Matérn process were changed, and are no longer Matérn's. "
    "Build it again from its time scale, or give the matrices to Process."
)
Number = float | Scalar


class Process(eqx.Module):
    """The signal hᵀx of dx = M x dt + dw, with Var dw = V dt.

    `a + b` is the sum of two independent processes, and `c * a` has c times the variance.

    Args:
        drift: M, `(n, n)`, or a JAX function of time that returns it.
        diffusion: V, `(n, n)` and positive semidefinite.
        observation: h, `(n,)`.
        stationary: True, or one flag per state, to start in the stationary distribution. Those
            states must decay and depend on no others. The rest start diffuse.
        substeps: For a drift that varies, the steps of the integrator between two samples.

    Examples:
        >>> brownian = gcvax.Process(drift=[[0.0]], diffusion=[[1.0]], observation=[1.0])
        >>> print(brownian.model([0.0, 2.0, 5.0]).process_cov[:2].ravel())
        [2. 3.]

    References:
        Osborne and Prvan (1988).
    """

    drift: Matrix | Callable
    diffusion: Matrix
    observation: Vector
    initial_cov: Matrix
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    term_sizes: tuple[int, ...] = eqx.field(static=True)  # the number of states in each term of a sum

    def __init__(
        self,
        drift: ArrayLike | Sequence | Callable,
        diffusion: ArrayLike | Sequence,
        observation: ArrayLike | Sequence,
        *,
        stationary: bool | Sequence[bool] = False,
        substeps: int = 16,
    ) -> None:
        self.drift = Snapshot.of(drift, jax.ShapeDtypeStruct((), common_dtype())) if callable(drift) else _array(drift)
        self.diffusion, self.observation = _array(diffusion), _array(observation)
        n = self.observation.size
        matrix: Any = jax.eval_shape(lambda t: jnp.asarray(drift(t)), 0.0) if callable(drift) else self.drift
        if (shapes := (matrix.shape, self.diffusion.shape, self.observation.shape)) != ((n, n), (n, n), (n,)):
            raise ValueError(
                f"drift, diffusion and observation must have shapes (n, n), (n, n) and (n,), not {shapes}."
            )
        if is_concrete(known := (self.drift, self.diffusion, self.observation)):
            require(all(np.isfinite(x).all() for x in jax.tree.leaves(known)), "The process holds NaN or infinity.")
            check_covariance("diffusion", np.asarray(self.diffusion))
        require(np.shape(stationary) in ((), (n,)), f"stationary must be True, False or {n} flags, one per state.")
        flags = np.broadcast_to(np.asarray(stationary, bool), n)
        self.diffuse = tuple(bool(flag) for flag in ~flags)
        self.initial_cov = (
            discretisation.stationary_cov(self.drift, self.diffusion, flags)
            if flags.any()
            else jnp.zeros_like(self.diffusion)
        )
        self.substeps, self.term_sizes = checked_count("substeps", substeps, 2), (n,)

    @classmethod
    def polynomial(cls, order: int = 2, *, continuity: int | None = None, time_scale: float = 1.0) -> "Process":
        """The spline of degree 2 · order − 1 that penalises the derivative of this order.

        The state is (f, f′, …). It has 2 · order − 2 continuous derivatives, or a lower even
        `continuity` if lower derivatives get noise too, which then rules below `time_scale`.

        Args:
            order: The derivative that is penalised.
            continuity: How many derivatives are continuous at the samples.
            time_scale: In the unit of t. It matters only with a lower `continuity`.

        Examples:
            >>> gcvax.Process.polynomial(3).continuous_derivatives()
            4
        """
        order = checked_count("order", order, 1, HIGHEST_ORDER)
        full = 2 * order - 2
        continuity = full if continuity is None else checked_count("continuity", continuity, 0, full)
        require(continuity % 2 == 0, f"continuity must be even, but is {continuity}.")
        noise = [time_scale ** (full - 2 * j) if 2 * j >= continuity else 0 for j in range(order)]
        diffusion = [[value if i == j else 0 for i in range(order)] for j, value in enumerate(noise)]
        process = cls(np.eye(order, k=1), diffusion, np.eye(order)[0])
        return assembled(Polynomial, vars(process)) if continuity == full else process

    @classmethod
    def tension(cls, rate: Number) -> "Process":
        """The spline in tension, which penalises f″² + rate² f′². It is cubic at 0 and tends to linear.

        Args:
            rate: Per unit of t. The curve is nearly straight between samples much further apart than 1 / rate.

        Examples:
            >>> gcvax.Process.tension(0.5).model([0.0, 1.0]).states
            2
        """
        rate = _positive("rate", rate, " With no tension, use Process.polynomial(2).")
        return cls([[0, 1], [0, -rate]], [[0, 0], [0, 1]], [1, 0], stationary=(False, True))

    @classmethod
    def oscillator(cls, period: Number, damping: Number = 0.0, *, stationary: bool = False) -> "Process":
        """f″ + 2 · damping · ω f′ + ω² f is white noise, for ω = 2π / period.

        Args:
            period: Of the undamped wave, in the unit of t.
            damping: 0 is none, and 1 is critical.
            stationary: Start in the stationary distribution, which needs damping. If not, the start is diffuse.

        Examples:
            >>> transition, _ = gcvax.Process.oscillator(period=2.0).discretise([0.0], [1.0])
            >>> print(np.round(transition[0].diagonal(), 2))
            [-1. -1.]
        """
        refuse_dates(period)
        is_valid = (period > 0) & (damping >= 0)
        period = checked_values(period, is_valid, "An oscillator needs a positive period and no negative damping.")
        ω = 2 * math.pi / period
        return cls([[0, 1], [-(ω**2), -2 * damping * ω]], [[0, 0], [0, 1]], [1, 0], stationary=stationary)

    @classmethod
    def autocorrelated(cls, time_scale: Number) -> "Process":
        """Noise of unit variance whose correlation is exp(−lag / time_scale): Ornstein and Uhlenbeck's.

        Args:
            time_scale: In the unit of t.

        Examples:
            >>> transition, _ = gcvax.Process.autocorrelated(2.0).discretise([0.0], [2.0])
            >>> print(np.round(transition.ravel(), 2))
            [0.37]
        """
        return cls.matern(time_scale, 0.5)

    @classmethod
    def matern(cls, time_scale: Number, smoothness: float = 1.5) -> "Process":
        """The Gaussian process of unit variance with Matérn's covariance (Hartikainen and Särkkä 2010).

        Args:
            time_scale: ℓ, with the correlation a function of √(2ν) · lag / ℓ.
            smoothness: ν, which is 0.5, 1.5 or 2.5 for a signal with 0, 1 or 2 derivatives.

        Examples:
            >>> (4.0 * gcvax.Process.matern(3.0, smoothness=2.5)).model([0.0, 1.0]).states
            3
        """
        require(smoothness in MATERN_DIFFUSIONS, f"smoothness must be 0.5, 1.5 or 2.5, but is {smoothness}.")
        rate, states = math.sqrt(2 * smoothness) / _positive("time_scale", time_scale), round(smoothness + 0.5)
        unit = np.eye(states)
        drift, diffusion = discretisation.matern_drift(states), MATERN_DIFFUSIONS[smoothness] * np.diag(unit[-1])
        at_unit_rate = cls(drift, diffusion, unit[0], stationary=True)  # the stationary covariance holds at any rate
        return assembled(
            Matern, vars(at_unit_rate) | {"drift": _array(rate * drift), "diffusion": _array(rate * diffusion)}
        )

    @classmethod
    def seasonal(cls, period: Number, harmonics: int = 1) -> "Process":
        """A season: waves of period / 1, period / 2 and so on, whose amplitudes and phases walk at random.

        Multiply it by a small variance for a season that changes slowly, or by 0 for a fixed one.

        Args:
            period: In the unit of t.
            harmonics: The number of waves, up to 100. Each has two states.

        Examples:
            >>> yearly = gcvax.Process.polynomial(2) + 0.01 * gcvax.Process.seasonal(365.25, harmonics=2)
            >>> yearly.model([0.0, 7.0]).states
            6
        """
        period = _positive("period", period)
        ranks = np.arange(1, checked_count("harmonics", harmonics, 1, MOST_HARMONICS) + 1)
        turns = np.kron(np.diag(ranks), [[0, 1], [-1, 0]])
        return cls(2 * math.pi / period * turns, np.eye(2 * harmonics), np.tile([1, 0], harmonics))

    @pure
    def model(self, t: ArrayLike, weights: ArrayLike | None = None) -> Model:
        """The `Model` of samples at the sorted times t, which are numbers, with optional positive weights."""
        refuse_dates(t)
        # Differences are taken before a time such as 1.7e9 s can be cut to float32.
        times: Any = np.asarray(t, float) if is_concrete(t) else jnp.asarray(t)
        if times.ndim != 1 or not times.size:
            raise ValueError(f"t must have shape (T,), but has shape {times.shape}.")
        xp = times.__array_namespace__()
        steps = xp.diff(times, append=times[-1])
        remedy = "Sort the samples, or call smoothing_spline, which does."
        steps = checked_values(steps, steps >= 0, f"t must be sorted and free of NaN. {remedy}")
        dtype = common_dtype(t)
        noise = None if weights is None else 1 / cast(weights, dtype)
        A, Q = self.discretise(cast(times, dtype), cast(steps, dtype))
        model = Model(A, cast(self.observation, dtype), initial_cov=cast(self.initial_cov, dtype), noise_cov=noise)
        return replaced(model, process_cov=Q, diffuse=self.diffuse)

    @pure
    def discretise(self, start: ArrayLike, step: ArrayLike) -> tuple[Matrices, Matrices]:
        """A and Q for steps of these lengths from these times."""
        dtype = common_dtype(step)
        start, step = jnp.broadcast_arrays(cast(start, dtype), cast(step, dtype))
        return self._discretised(start, step)

    @own_settings
    def continuous_derivatives(self, t: float = 0.0) -> float:
        """How many derivatives of the fitted signal are continuous at a sample at time t, by (2.6).

        It is 2k if V Pⱼ(M)ᵀ h vanishes for j < k, and infinite if the noise never reaches the signal.
        """
        V = np.asarray(self.diffusion)
        for k in range(len(V)):
            row = self.derivative_row(k, jnp.asarray(t, float))[: len(V)]
            if (abs(row @ V) > 1024 * jnp.finfo(row.dtype).eps * abs(row) @ abs(V)).any():
                return 2 * k
        return math.inf

    def __add__(self, other: "Process") -> "Process":
        if not isinstance(other, Process):
            return NotImplemented
        varies = callable(self.drift) or callable(other.drift)
        return self._general(
            drift=Partial(_joint_drift, self, other) if varies else _joint_drift(self, other, None),
            diffusion=_joined(block_diagonal, self.diffusion, other.diffusion),
            observation=_joined(lambda *parts: jnp.concatenate(parts), self.observation, other.observation),
            initial_cov=_joined(block_diagonal, self.initial_cov, other.initial_cov),
            diffuse=self.diffuse + other.diffuse,
            substeps=max(self.substeps, other.substeps),
            term_sizes=self.term_sizes + other.term_sizes,
        )

    def __mul__(self, variance: Number) -> "Process":
        variance = checked_values(variance, variance >= 0, f"A process is scaled by a variance, not {variance}.")
        return self._general(diffusion=variance * self.diffusion, initial_cov=variance * self.initial_cov)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__

    def drift_at(self, t: Scalar) -> Matrix:
        return jnp.asarray(self.drift(t) if callable(self.drift) else self.drift)

    def derivative_row(self, nu: int, t: Scalar) -> Float[Array, " 2n"]:
        """The row that reads derivative `nu` of the fit off (x, r), where x′ = M x + V r and r′ = −Mᵀ r."""
        if nu == 0:
            return jnp.concatenate([self.observation, jnp.zeros_like(self.observation)]).astype(t.dtype)
        row, change = jax.jvp(partial(self.derivative_row, nu - 1), (t,), (jnp.ones_like(t),))
        M = self.drift_at(t)
        return change + row @ jnp.block([[M, self.diffusion], [jnp.zeros_like(M), -M.T]]).astype(t.dtype)

    def state_rows(self, nu: int, t: np.ndarray) -> np.ndarray:
        """What reads derivative `nu` off the state alone, at each time."""
        rows = jax.vmap(partial(self.derivative_row, nu))(jnp.asarray(t))
        return np.asarray(rows)[:, : len(self.diffuse)]

    def seen_through(self, term: int) -> Self:
        """The same states, with only one term of the sum in the signal."""
        owner = np.repeat(np.arange(len(self.term_sizes)), self.term_sizes)
        return replaced(self, observation=self.observation * (owner == checked_count("term", term, 0, owner[-1])))

    def reversed_in_time(self) -> "Process":
        """The same process as a function of −t."""
        stationary = np.ix_(*[np.flatnonzero(~np.array(self.diffuse))] * 2)
        precision = np.zeros(self.diffusion.shape)
        precision[stationary] = np.linalg.pinv(np.asarray(self.initial_cov)[stationary], rcond=0, hermitian=True)
        pull = self.diffusion @ precision
        if callable(self.drift):
            return self._general(drift=Partial(_backward_drift, self, pull))
        return self._general(drift=-self.drift - pull)

    def constant_state(self, level: float) -> np.ndarray:
        """A state that holds the signal at this level at no cost, or zero if there is none."""
        state = np.zeros(len(self.diffuse))
        if not callable(self.drift):
            free = np.array(self.diffuse) & ~np.any(self.drift, 0) & (self.observation != 0)
            first = np.flatnonzero(free)[:1]
            state[first] = level / self.observation[first]
        return state

    def signal_variance(self, start: float, spans: np.ndarray) -> np.ndarray:
        """What the noise adds to the variance of the signal over each span."""
        _, Q = self.discretise(start, spans)
        return np.asarray(Q @ self.observation @ self.observation)

    def _discretised(self, start: Steps, step: Steps) -> tuple[Matrices, Matrices]:
        V = cast(self.diffusion, step.dtype)
        if callable(self.drift):
            A, Q = discretisation.checked_varying(self.drift, V, start, step, self.substeps)
        else:
            A, Q = discretisation.constant(cast(self.drift, step.dtype), V, step)
        require(jnp.isfinite(Q).all(), "The process overflows within a step. Give it a drift that grows more slowly.")
        return A, Q

    def _general(self, **changes: object) -> "Process":
        """A copy with other fields, for which no closed form holds."""
        return assembled(Process, vars(self) | changes)


class Polynomial(Process):
    """The process behind a plain polynomial spline, for which everything has a closed form."""

    @property
    def order(self) -> int:
        return len(self.diffuse)

    def continuous_derivatives(self, t: float = 0.0) -> float:
        return 2 * self.order - 2

    def state_rows(self, nu: int, t: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(self.order)[nu], (len(t), self.order))

    def signal_variance(self, start: float, spans: np.ndarray) -> np.ndarray:
        degree = 2 * self.order - 1
        return spans**degree / (degree * math.factorial(self.order - 1) ** 2)

    def _discretised(self, start: Steps, step: Steps) -> tuple[Matrices, Matrices]:
        return discretisation.integrator(self.order, step)


class Matern(Process):
    """A Matérn process of any variance, whose steps have a closed form."""

    def __mul__(self, variance: Number) -> "Process":
        return assembled(Matern, vars(super().__mul__(variance)))

    __rmul__ = __mul__

    def _discretised(self, start: Steps, step: Steps) -> tuple[Matrices, Matrices]:
        drift: Any = self.drift
        states = len(self.diffuse)
        rate, intensity = -drift[-1, 0], self.diffusion[-1, -1]
        is_driven_at_the_end = (self.diffusion.ravel()[:-1] == 0).all()
        keeps_its_form = (abs(drift - rate * discretisation.matern_drift(states)) <= 1e-6 * abs(rate)).all()
        rate = checked_values(rate, is_driven_at_the_end & keeps_its_form, NO_LONGER_MATERN)
        return discretisation.matern(states, cast(rate, step.dtype), cast(intensity, step.dtype), step)


def _positive(name: str, value: Number, remedy: str = "") -> Number:
    refuse_dates(value)
    return checked_values(value, value > 0, f"{name} must be positive, but is {value}.{remedy}")


def _array(value: Any) -> Any:
    """Known values stay in float64 on the host, so that an estimator gets all their digits."""
    return np.asarray(value, float) if is_concrete(value) else jnp.asarray(value, float)


def _joined(join: Callable, first: Any, second: Any) -> Any:
    if not is_concrete(first, second):
        return join(first, second)
    with enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(join(jnp.asarray(first), jnp.asarray(second)))


def _joint_drift(first: Process, second: Process, t: Scalar | None) -> Matrix:
    if t is None:
        return _joined(block_diagonal, first.drift, second.drift)
    return block_diagonal(first.drift_at(t), second.drift_at(t))


def _backward_drift(process: Process, pull: Matrix, t: Scalar) -> Matrix:
    return -process.drift_at(-t) - pull
