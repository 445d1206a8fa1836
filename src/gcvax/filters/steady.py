"""The asymptotic GCV filter of a time-invariant model: section 3 of the paper."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, PyTree

from gcvax.compilation.program import Program
from gcvax.filters.arguments import checked_gamma, checked_model
from gcvax.filters.recursion.step import Carry, advance, observe
from gcvax.filters.recursion.univariate import measurements
from gcvax.filters.scans.parallel import Span
from gcvax.filters.scans.sequential import Report, Samples, nothing
from gcvax.models.model import Model, spelled_out, varying_fields
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import is_concrete, require
from gcvax.numerics.linalg import Matrix, Scalar, congruence, solve, symmetric
from gcvax.numerics.loop import iterate, scan
from gcvax.numerics.precision import cast
from gcvax.numerics.settings import pure
from gcvax.numerics.tabular import Tabular

NO_STEADY_STATE = (
    "The model has no steady state: it is not stabilisable and detectable. Every mode that does not decay must "
    'show in the outputs, and one that grows must be driven by process_cov. Filter it with method="covariance".'
)
NEVER_LEARNS = (
    "The model is not stabilisable and detectable: a mode that does not decay has no process noise, so its steady gain "
    'is zero and a filter with fixed gains would never learn it. Use method="covariance".'
)


class SteadyState(Tabular, eqx.Module):
    """The limits of the filter's matrices. If they do not exist under `jit` or `vmap`, they are NaN.

    Attributes:
        cov: The predicted covariance P, which solves the Riccati equation (6).
        cov_sensitivity: Σ = ∂P/∂γ, which solves the Lyapunov equation (7).
        gain: K = A P Cᵀ F⁻¹, shaped like the transpose of the model's observation.
        gain_sensitivity: G = ∂K/∂γ.
        smoothing_ratio: The limit of δ / t.
        exists: Whether there is a limit. A mode that no noise drives may last, like a fixed drift, but not grow.
        filter_gain: P Cᵀ F⁻¹, which updates the state at the sample itself. It is shaped like `gain`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> round(float(gcvax.steady_state(model, gamma=2.0).smoothing_ratio), 2)
        0.33
    """

    cov: Float[Array, "n n"]
    cov_sensitivity: Float[Array, "n n"]
    gain: Float[Array, "n *p"]
    gain_sensitivity: Float[Array, "n *p"]
    smoothing_ratio: Scalar
    exists: Bool[Array, ""]
    filter_gain: Float[Array, "n *p"]


@pure
def steady_state(model: Model, gamma: ArrayLike) -> SteadyState:
    """Solve for the steady state of the filter.

    Args:
        model: A model that does not vary with time.
        gamma: γ, the variance of the measurement noise.

    Raises:
        ValueError: If the model varies with time, or has no limit.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> print(np.round(gcvax.steady_state(model, gamma=2.0).cov, 2))
        [[2.]]

    References:
        Bottegal and Pillonetto (2018), equations (6) and (7).
    """
    model = _constant(checked_model(model, gamma))
    result, _ = _solve(model, checked_gamma(gamma, model, zero=False))
    require(result.exists, NO_STEADY_STATE)
    return result


@pure
def gamma_for_ratio(model: Model, ratio: ArrayLike) -> Scalar:
    """The γ whose steady state has this smoothing ratio δ / t. Under `jit`, NaN if there is none.

    Args:
        model: A model that does not vary with time.
        ratio: The degrees of freedom per sample, between 0 and 1.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> round(float(gcvax.gamma_for_ratio(model, 1 / 3)), 2)
        2.0
    """
    model = _constant(checked_model(model, ratio))
    ratio = cast(ratio, model.observation.dtype)
    if ratio.ndim or (is_concrete(ratio) and not 0 < ratio.item() < 1):
        raise ValueError(f"ratio must be one number between 0 and 1, but is {ratio}.")
    gamma, exists = _invert(model, ratio)
    require(exists, NO_STEADY_STATE)
    require(jnp.isfinite(gamma), "No gamma gives this model that smoothing ratio. Ask for one nearer to 0.5.")
    return gamma


def require_fixed_gains(model: Model, gamma: Scalar) -> None:
    """Raise if the filter cannot run on the limits of its gains."""
    limit, forgets = _solve(_constant(model), gamma)
    require(limit.exists, NO_STEADY_STATE)
    require(forgets, NEVER_LEARNS)


def run(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar, report: Report = nothing) -> tuple[Carry, PyTree]:
    """As `sequential.run`, with P and Σ, and so the gains, held at their limits."""
    limit, forgets = _solve(timeline.at(0), gamma)
    gamma = jnp.where(forgets, gamma, jnp.nan)

    def held(state: Carry) -> Carry:
        return state._replace(belief=state.belief._replace(cov=limit.cov, cov_sensitivity=limit.cov_sensitivity))

    def step(state: Carry, sample: tuple[PyTree, Array]) -> tuple[Carry, PyTree]:
        model = timeline(sample[0])
        taken = observe(model, held(state), sample[1], gamma)
        return held(advance(model, taken.filtered)), report(taken._replace(row=sample[0]))

    return scan(step, state, (timeline.rows, y))


def _constant(model: Model) -> Model:
    """Known inputs may vary, as they do not reach the covariances."""
    require(
        isinstance(model, Model), "Only a linear model has a steady state. The gains of any other follow its samples."
    )
    if varying := set(varying_fields(model)) - {"state_offset", "observation_offset"}:
        raise ValueError(
            f"A steady state needs a time-invariant model, but {' and '.join(sorted(varying))} varies. "
            'Filter it with method="covariance".'
        )
    return model.at(0)


def _doublings(like: Array) -> int:
    """Stopping short of 1 / ε steps keeps a mode on the unit circle from seeming to decay through rounding."""
    return 4 * jnp.finfo(like.dtype).nmant // 5


def _reached(A: Matrix, Q: Matrix) -> Matrix:
    """The covariance that n steps of noise build up."""
    return iterate(len(A) - 1, lambda _, P: congruence(A, P) + Q, Q)


def _undriven_modes(A: Matrix, Q: Matrix) -> tuple[Array, Array]:
    """Whether the modes that noise never reaches all decay, and whether none grows. Transpose for the unseen."""
    reached, eps = _reached(A, Q), jnp.finfo(A.dtype).eps
    scale = jnp.sqrt(jnp.where(jnp.diag(reached) > 0, jnp.diag(reached), 1))
    sizes, directions = jnp.linalg.eigh(reached / scale / scale[:, None])
    missed = directions * (sizes <= 4 * len(A) * eps * sizes.max())
    rest = missed.T @ (A * scale / scale[:, None]) @ missed

    def squared(i: Array, carry: tuple[Matrix, Scalar]) -> tuple[Matrix, Scalar]:
        M, log_radius = carry
        size = jnp.maximum(abs(M).max(), jnp.finfo(A.dtype).tiny)
        return (M / size) @ (M / size), log_radius + jnp.log(size) * 0.5**i

    _, log_radius = iterate(_doublings(A) // 2 + 4, squared, (rest, jnp.zeros((), A.dtype)))
    # Rounding splits a repeated root of 1 by a root of ε.
    return (abs(iterate(_doublings(A), lambda _, M: M @ M, rest)) < eps).all(), log_radius < eps ** (1 / 4)


def _one_step(model: Model, gamma: Scalar) -> Span:
    full, no_mean = spelled_out(model), jnp.zeros((model.states, 1), gamma.dtype)
    C, _, R, *_ = measurements(full, jnp.zeros(model.outputs, gamma.dtype))
    return Span(full.transition, no_mean, symmetric(full.process_cov), no_mean, C.T / (gamma * R) @ C)


@Program
def _solve(model: Model, gamma: Scalar) -> tuple[SteadyState, Array]:
    """The limits, and whether a filter with those gains forgets its start."""
    # Both equations are solved by doubling the number of steps.
    precision, full = jnp.finfo(gamma.dtype), spelled_out(model)
    doublings = _doublings(gamma)
    A, C, R = full.transition, full.observation, full.noise_cov
    one_step = _one_step(model, gamma)
    P = iterate(doublings, lambda _, span: span.then(span), one_step).P  # (6)
    F = C @ P @ C.T + gamma * R
    K = solve(F, C @ P @ A.T).T

    def double(_: Array, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        Σ, M = carry
        return Σ + congruence(M, Σ), M @ M

    Σ, decayed = iterate(doublings, double, (symmetric(K @ R @ K.T), A - K @ C))  # (7)
    G = solve(F, C @ Σ @ A.T - (C @ Σ @ C.T + R) @ K.T).T
    ratio = jnp.trace(solve(F, C @ (P - gamma * Σ) @ C.T)) / model.outputs
    pairs = lax.stop_gradient((jnp.stack([A, A.T]), jnp.stack([one_step.P, one_step.J])))
    (stabilisable, detectable), (bounded, _) = jax.vmap(_undriven_modes)(*pairs)
    forgets = stabilisable & detectable & (abs(decayed) < precision.eps).all()
    exists = forgets | (~stabilisable & bounded & detectable & jnp.isfinite(Σ).all())
    shape = model.observation.shape[::-1]
    limits = P, Σ, K.reshape(shape), G.reshape(shape), ratio, solve(F, C @ P).T.reshape(shape)
    *first, filter_gain = (jnp.where(exists, limit, jnp.nan) for limit in limits)
    return SteadyState(*first, exists, filter_gain), forgets  # type: ignore[call-arg]


@Program
def _invert(model: Model, ratio: Scalar) -> tuple[Scalar, Array]:
    # Search around the variance that n steps of process noise give the output.
    full = spelled_out(lax.stop_gradient(model))
    spread = _reached(full.transition, full.process_cov)
    centre = jnp.log(jnp.trace(congruence(full.observation, spread)) / jnp.trace(full.noise_cov))
    precision = jnp.finfo(ratio.dtype)

    def excess(log_gamma: Scalar) -> Scalar:
        return _solve(model, jnp.exp(log_gamma))[0].smoothing_ratio / ratio - 1

    def bisect(excess: PyTree, start: Scalar) -> Scalar:
        def halve(i: Array, x: Scalar) -> Scalar:
            value = excess(x)
            return x + jnp.where(jnp.isnan(value), jnp.sign(start - x), jnp.sign(value)) * precision.nmant * 0.5**i

        return iterate(precision.nmant + 8, halve, start)

    found = lax.custom_root(excess, centre, bisect, lambda slope, change: change / slope(jnp.ones_like(change)))
    reached = abs(excess(found)) < precision.eps ** (1 / 3)
    return jnp.where(reached, jnp.exp(found), jnp.nan), _solve(model, jnp.exp(centre))[0].exists
