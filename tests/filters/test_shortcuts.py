"""The routes to the sums that save work: collapsed outputs, and the adjoint that `tune` uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from gcvax.filters.likelihood import collapsing
from gcvax.numerics.trees import replaced
from gcvax.tuning import augmented
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")
SCORES = "dof", "gcv", "log_likelihood"


def wide(seed, noise, missing, diffuse=(True, False)):
    """A model of nine outputs as its fields at each sample, its samples, and the model itself."""
    fields, y = random_fields(seed, samples=8, states=2, outputs=9, diffuse=diffuse, missing=missing)
    R = {"none": np.eye(9), "diagonal": np.diag(np.diag(fields["noise_cov"][0])), "full": fields["noise_cov"][0]}[noise]
    fields["noise_cov"], y[5] = np.stack([R] * 8), np.nan
    model = gcvax.Model(**fields | {"noise_cov": None if noise == "none" else R})
    assert collapsing.pays(model)
    return fields, y, model


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("noise", ["none", "diagonal", "full"])
@pytest.mark.usefixtures("plain")
def test_many_outputs_score_as_in_dense_algebra(noise):
    for seed, missing in enumerate([0, 0.3, 0.85]):
        fields, y, model = wide(seed, noise, missing)
        if seed == 1:  # the outputs see one state of the two
            fields["observation"][2:, :, 1] = 3 * fields["observation"][2:, :, 0]
            model = replaced(model, observation=jnp.asarray(fields["observation"]))
        found, expected = gcvax.score(model, y, np.array([0.3, 2.0])), [dense(fields, y, gamma) for gamma in (0.3, 2)]
        for name in SCORES:
            close(getattr(found, name), [getattr(one, name) for one in expected])


@pytest.mark.slow
def test_many_outputs_have_derivatives_even_at_loadings_of_zero():
    fields, y, model = wide(0, "diagonal", 0.2, diffuse=False)
    towards = np.random.default_rng(1).normal(size=fields["observation"].shape)
    fields["observation"][..., 1] = 0

    def ours(size):
        scores = gcvax.score(replaced(model, observation=fields["observation"] + size * towards), y, 0.5 + size)
        return scores.log_likelihood + scores.gcv

    def theirs(size):
        scores = dense(fields | {"observation": fields["observation"] + size * towards}, y, 0.5 + size)
        return scores.log_likelihood + scores.gcv

    close(jax.jit(jax.grad(ours))(0.0), slope(theirs), 1e-7)
    close(
        jax.jit(jax.jacfwd(jax.jacfwd(ours)))(0.0),
        slope(lambda at: slope(lambda size: theirs(at + size), 1e-4), 1e-4),
        1e-5,
    )


@pytest.mark.core
def test_the_adjoint_has_the_gradient_of_dense_algebra():
    fields, y = random_fields(2, diffuse=[True, False, True])
    model, rng = gcvax.Model(**fields), np.random.default_rng(0)

    def total(scores):
        return sum(getattr(scores, name) for name in SCORES)

    def ours(model, gamma):
        return total(augmented.sums(model, y, gamma, (None, None), with_gcv=True, in_matrices=True).scores())

    value, (gradient, in_gamma) = jax.jit(jax.value_and_grad(ours, (0, 1)))(model, 0.7)
    close(value, total(dense(fields, y, 0.7)))
    close(in_gamma, slope(lambda size: total(dense(fields, y, 0.7 + size))), 1e-7)
    for name in sorted(fields.keys() - {"diffuse"}):
        change = rng.normal(size=fields[name].shape)
        change = change + change.swapaxes(-1, -2) if name.endswith("_cov") else change
        expected = slope(lambda size: total(dense(fields | {name: fields[name] + size * change}, y, 0.7)))  # noqa: B023
        close((getattr(gradient, name) * change).sum(), expected, 1e-6)


def test_the_adjoint_on_a_sparse_transition():
    model = gcvax.Model.trend(0.1, 0.01) + gcvax.Model.season(12, 0.05)
    y, patterns = np.random.default_rng(0).normal(size=(40, 1)), augmented.patterns_of(model.transition)
    assert all(pattern is not None for pattern in patterns)

    def with_more(size):
        return replaced(model, process_cov=model.process_cov + size * np.eye(13))

    def ours(size):
        return augmented.sums(with_more(size), y, jnp.ones(()), patterns, False, False).scores().log_likelihood

    expected = slope(lambda size: gcvax.score(with_more(0.1 + size), y, 1.0).log_likelihood)
    close(jax.jit(jax.grad(ours))(0.1), expected, 1e-7)
