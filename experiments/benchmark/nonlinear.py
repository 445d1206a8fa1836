"""The likelihood of a pendulum, by the extended filter and by cubature."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import gcvax
from experiments.benchmark.timing import Row, beside, figure, race, skipped
from experiments.nonlinear import sideways, swing

SAMPLES, GAMMA = 20_000, 0.04
Q, MEAN, COV = np.diag([1e-5, 1e-3]), np.array([1.0, 0.0]), 0.01 * np.eye(2)


def damped(x: Array) -> Array:
    """Without damping, so many gusts would send the pendulum over the top."""
    return 0.995 * swing(x)


def ours(rule: str, y: Array) -> tuple[Array, Array]:
    scores = gcvax.score(gcvax.Nonlinear(damped, sideways, Q, MEAN, COV, rule=rule), y, GAMMA)
    return scores.log_likelihood, scores.gcv


def by_dynamax(rule: str, y: Array) -> Array:
    from dynamax import nonlinear_gaussian_ssm as peer

    params = peer.ParamsNLGSSM(
        jnp.asarray(MEAN), jnp.asarray(COV), damped, jnp.asarray(Q), sideways, GAMMA * jnp.eye(1)
    )
    if rule == "taylor":
        return peer.extended_kalman_filter(params, y, output_fields=[]).marginal_loglik
    as_cubature = peer.UKFHyperParams(alpha=1.0, beta=0, kappa=0)
    return peer.unscented_kalman_filter(params, y, as_cubature, output_fields=[]).marginal_loglik


def by_cuthbert(y: Array) -> Array:
    """Its filter of moments, which takes Jacobians."""
    import cuthbert
    from cuthbert.gaussian import moments

    # cuthbert's prior is one step before the first sample, so that step is made the identity.
    def dynamics(state: object, k: Array) -> tuple[Callable, Array]:
        return lambda x: (jnp.where(k == 0, x, damped(x)), jnp.where(k == 0, 0, np.sqrt(Q))), state.mean

    def observation(state: object, k: Array) -> tuple[Callable, Array, Array]:
        return lambda x: (sideways(x), GAMMA**0.5 * jnp.eye(1)), state.mean, y[k]

    peer = moments.build_filter(jnp.asarray(MEAN), jnp.sqrt(COV), dynamics, observation)
    return cuthbert.filter(peer, jnp.arange(len(y)), peer.init_prepare()).log_normalizing_constant[-1]


def nonlinear() -> Iterator[Row]:
    _, y = gcvax.simulate(jax.random.key(0), gcvax.Nonlinear(damped, sideways, Q, MEAN, COV), GAMMA, SAMPLES)
    races = [
        ("taylor", "dynamax", "dynamax's extended filter", partial(by_dynamax, "taylor")),
        ("taylor", "cuthbert", "cuthbert's extended filter", by_cuthbert),
        ("cubature", "dynamax", "dynamax's unscented filter, on the same points", partial(by_dynamax, "cubature")),
    ]
    for rule, package, peer, theirs in races:
        work = f'likelihood and GCV of a pendulum, 20,000 samples, `rule="{rule}"`'
        if not find_spec(package):
            yield skipped(work, f"{package} is absent")
            continue
        calls = partial(jax.jit(partial(ours, rule)), y), partial(jax.jit(theirs), y)
        cold, times = race(*calls)
        np.testing.assert_allclose(calls[0]()[0], calls[1](), rtol=1e-4)  # dynamax adds jitter
        yield beside(work, peer, *times, cold)
    for samples in (SAMPLES, 100 * SAMPLES):
        compiled = jax.jit(partial(ours, "taylor")).lower(jax.ShapeDtypeStruct((samples, 1), y.dtype)).compile()
        yield figure(
            f"its working memory, {samples:,} samples", compiled.memory_analysis().temp_size_in_bytes / 1e3, "kB"
        )
