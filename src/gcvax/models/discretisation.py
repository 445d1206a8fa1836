"""A and Q for a step of dx = M x dt + dw, where Var dw = V dt. Steps may have leading axes."""

import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from gcvax.compilation.program import Program, program
from gcvax.numerics.checks import checked_values, is_concrete, warn_caller
from gcvax.numerics.linalg import Matrix, Scalar
from gcvax.numerics.loop import iterate
from gcvax.numerics.meshes import tracks_variation
from gcvax.numerics.settings import own_settings

Steps = Float[Array, "*steps"]
Matrices = Float[Array, "*steps n n"]
MOST_DOUBLINGS = 80
FORGOTTEN = 800.0  # time constants, after which exp(−x) has underflowed
TAIL_TERMS = 22  # of a series in 2ᵏ / k!, which has then reached rounding error
NOT_STATIONARY = "Stationary states must decay and depend on no others. Leave stationary out, or add damping."


def integrator(order: int, step: Steps) -> tuple[Matrices, Matrices]:
    """The closed form for the state (f, f′, …) when the derivative of this order is white noise."""
    powers = [jnp.ones_like(step)]
    for _ in range(2 * order - 1):
        powers.append(powers[-1] * step)

    def transition(i: int, j: int) -> Array:
        return powers[j - i] * (1 / math.factorial(j - i)) if j >= i else jnp.zeros_like(step)

    def noise(i: int, j: int) -> Array:
        a, b = order - 1 - i, order - 1 - j
        return powers[a + b + 1] * (1 / ((a + b + 1) * math.factorial(a) * math.factorial(b)))

    return _by_entry(order, transition), _by_entry(order, noise)


def _by_entry(size: int, entry: Callable) -> Matrices:
    return jnp.stack([jnp.stack([entry(i, j) for j in range(size)], -1) for i in range(size)], -2)


@program(0)
def matern(states: int, rate: Scalar, intensity: Scalar, step: Steps) -> tuple[Matrices, Matrices]:
    """The closed form for M = rate · (N − I) with N nilpotent, and noise of this intensity on the last state.

    With x = rate · step, A is exp(−x) times a polynomial in x. Q is a sum of incomplete gamma functions, which keep
    their digits on a tiny step, where the usual P − A P Aᵀ has none.
    """
    x = jnp.minimum(rate * step, FORGOTTEN)
    nilpotent = matern_drift(states) + np.eye(states)
    terms = [np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(states)]
    moments = _decaying_moments(2 * states - 1, x)

    def combined(factors: list[Steps], matrices: list[np.ndarray]) -> Matrices:
        return _by_entry(
            states, lambda i, j: sum(float(M[i, j]) * a for a, M in zip(factors, matrices, strict=True) if M[i, j])
        )

    pairs = [(j, k) for j in range(states) for k in range(states)]
    A = combined([jnp.exp(-x) * x**k for k in range(states)], terms)
    Q = combined([moments[j + k] for j, k in pairs], [np.outer(terms[j][:, -1], terms[k][:, -1]) for j, k in pairs])
    return A, intensity / rate * Q


def matern_drift(states: int) -> np.ndarray:
    """At a rate of 1. State k is derivative k over rateᵏ, so that no entry depends on the unit of time."""
    drift = np.eye(states, k=1)
    drift[-1] = [-math.comb(states, k) for k in range(states)]
    return drift


def _decaying_moments(count: int, x: Steps) -> list[Steps]:
    """∫ sᵏ exp(−2s) ds from 0 to x, for k below `count`. Each is a multiple of a tail of the Poisson distribution."""
    z, is_near = 2 * x, abs(x) < 1
    masses = [jnp.exp(-z) * z**k * (1 / math.factorial(k)) for k in range(count + 1)]
    series, near = jnp.ones_like(z), jnp.where(is_near, z, 0)
    for k in range(count + TAIL_TERMS, count, -1):
        series = 1 + series * near * (1 / k)
    tail = jnp.where(is_near, masses[count] * series, 1 - sum(masses[:count]))
    return [math.factorial(k) / 2 ** (k + 1) * sum(masses[k + 1 : count], tail) for k in range(count)]


@Program
def constant(drift: Matrices, diffusion: Matrix, step: Steps) -> tuple[Matrices, Matrices]:
    """Taylor series on a fraction of the step, then doubling.

    The series gives each entry of a tiny step its own leading term. Doubling only adds
    covariances, where Van Loan's exponential holds exp(−M h) and overflows on a long step.
    """
    unit, h = jnp.eye(len(diffusion), dtype=diffusion.dtype), step[..., None, None]
    size = lax.stop_gradient(abs(drift * h).sum((-2, -1), keepdims=True))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(4 * size, 1)))
    h = jnp.where(doublings > MOST_DOUBLINGS, jnp.nan, h * 2.0**-doublings)
    M, terms = drift * h, 2 * len(unit) + 14

    # E = A − I is carried, as adding I would round a small step's effect away.
    def horner(i: Array, carry: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        (E, Q), k = carry, terms - i
        MQ = M @ Q
        return (M + M @ E) / k, (diffusion * h + MQ + MQ.mT) / k

    def double(i: Array, carry: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        def doubled() -> tuple[Matrices, Matrices]:
            (E, Q), due = carry, i < doublings
            moved = (unit + E) @ Q @ (unit + E).mT
            return jnp.where(due, 2 * E + E @ E, E), jnp.where(due, Q + (moved + moved.mT) / 2, Q)

        if tracks_variation():  # JAX cannot batch a condition there
            return doubled()
        return lax.cond((i < doublings).any(), doubled, lambda: carry)

    E, Q = iterate(terms, horner, (jnp.zeros_like(M), jnp.zeros_like(M)))
    E, Q = iterate(MOST_DOUBLINGS, jax.checkpoint(double), (E, Q))
    return unit + E, Q


def varying(drift: Callable, diffusion: Matrix, start: Steps, step: Steps, substeps: int) -> tuple[Matrices, Matrices]:
    """The commutator-free Magnus method of order four: each substep is two steps with constant M."""
    at, h, offset = jnp.vectorize(drift, signature="()->(n,n)"), step / substeps, math.sqrt(3) / 6

    def advance(i: Array, carry: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        (A, Q), left = carry, start + (i // 2) * h
        early, late = at(left + (0.5 - offset) * h), at(left + (0.5 + offset) * h)
        lean = jnp.where(i % 2 == 0, 2 * offset, -2 * offset).astype(h.dtype)
        B, added = constant((early + late) / 2 + lean * (early - late), diffusion, h / 2)
        return B @ A, B @ Q @ B.mT + added

    zero = jnp.zeros((*step.shape, *diffusion.shape), diffusion.dtype)
    A, Q = iterate(2 * substeps, advance, (zero + np.eye(len(diffusion), dtype=zero.dtype), zero))
    return A, (Q + Q.mT) / 2


def checked_varying(drift: Callable, V: Matrix, start: Steps, step: Steps, substeps: int) -> tuple[Matrices, Matrices]:
    """`varying`, with a warning if its substeps are too few."""
    A, Q = _varying(drift, V, start, step, substeps)
    if is_concrete(A) and A.size:
        # The method has order four, so its error is about a fifteenth of what halving the substeps changes.
        rough = _varying(drift, V, start, step, substeps // 2)[0]
        size = abs(A).reshape(-1, *V.shape).max(0)
        error = float((abs(A - rough) / jnp.where(size > 0, size, 1)).max()) / 15
        if error > max(1e-6, 100 * float(jnp.finfo(A.dtype).eps)):
            warn_caller(f"The drift is integrated with an error near {error:.0e}. Raise substeps.")
    return A, Q


_varying = Program(varying, (4,))


def stationary_cov(drift: Matrix | Callable, diffusion: Matrix, flags: np.ndarray) -> Matrix:
    """The covariance that the flagged states settle to, and zero for the rest."""
    if callable(drift):
        raise ValueError("A drift that varies has no stationary distribution. Leave stationary out.")
    if not is_concrete(drift, diffusion):
        cov = own_settings(_lyapunov)(jnp, drift, diffusion, flags)
        sizes = jnp.linalg.eigvalsh(lax.stop_gradient(cov))  # a mode that grows leaves a negative one
        settles = (sizes[0] >= -(jnp.finfo(cov.dtype).eps ** 0.5) * sizes[-1]) & (drift[flags][:, ~flags] == 0).all()
        return checked_values(cov, settles, NOT_STATIONARY)
    if np.linalg.eigvals(drift[flags][:, flags]).real.max() >= 0 or drift[flags][:, ~flags].any():
        raise ValueError(NOT_STATIONARY)
    return _lyapunov(np, drift, diffusion, flags)


def _lyapunov(xp: ModuleType, drift: Matrix, diffusion: Matrix, flags: np.ndarray) -> Matrix:
    pick = np.eye(len(flags))[flags]
    M, V, unit = pick @ drift @ pick.T, pick @ diffusion @ pick.T, np.eye(len(pick))
    cov = xp.linalg.solve(xp.kron(M, unit) + xp.kron(unit, M), -V.ravel()).reshape(M.shape)
    return pick.T @ (cov + cov.T) @ pick / 2
