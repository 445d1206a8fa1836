"""A diffuse start that is folded into P, and a transition that is applied by its structure, change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from statsmodels.tsa.api import UnobservedComponents

import gcvax
from gcvax.filters.scans import folding
from gcvax.numerics.sparse import Pattern
from tests.oracles import close, dense

pytestmark = pytest.mark.usefixtures("float64", "tuned")
T = 80


@pytest.fixture(scope="module", autouse=True)
def short_series_are_folded_too():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folding, "SHORTEST_TINY", T)
        yield


def regression(case, unit=1.0):
    """A level that walks or stands, and two fixed coefficients."""
    rng = np.random.default_rng(0)
    C, y = np.column_stack([np.ones(T), rng.normal(size=(T, 2)) * [1, unit]]), rng.normal(size=(T, 1))
    C[:50, 1:] *= {"late": 0, "faint at first": 1e-7}.get(case, 1)
    C[:50, 2] = C[:50, 1] * unit if case == "collinear at first" else C[:50, 2]
    y[: 30 * (case == "leading gap")] = np.nan
    fields = {"transition": np.eye(3), "process_cov": np.diag([0.3, 0, 0]), "noise_cov": np.eye(1)}
    fields |= {"state_offset": np.zeros(3), "observation_offset": np.zeros(1)}
    fields = {name: np.broadcast_to(x, (T, *x.shape)) for name, x in fields.items()}
    return fields | {
        "observation": C[:, None],
        "initial_mean": np.zeros(3),
        "initial_cov": np.zeros((3, 3)),
        "diffuse": True,
    }, y


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("case", ["ordinary", "late", "faint at first", "collinear at first", "leading gap"])
def test_against_dense_algebra_in_any_units(case, unit):
    (fields, y), expected = regression(case, unit), dense(*regression(case), 0.7)
    model, scale = gcvax.Model(**fields), np.array([1, 1, unit])
    scores, smoothed = gcvax.score(model, y, 0.7), gcvax.smooth(model, y, 0.7)
    close(
        [scores.gcv, scores.dof, scores.log_likelihood + np.log(unit)],
        [expected.gcv, expected.dof, expected.log_likelihood],
        1e-11,
    )
    close(smoothed.mean * scale, expected.mean, 1e-11)
    close(smoothed.cov * scale * scale[:, None], expected.cov, 1e-11)


def test_an_ordinary_start_is_folded_and_a_doubtful_one_is_not(monkeypatch):
    monkeypatch.setattr(folding, "unless", lambda failed, result, again: ((failed, None), None))
    monkeypatch.setattr(folding, "concatenate", lambda parts: None)
    failed = jax.jit(lambda model, y: gcvax.filters.methods.run("covariance", model, y, jnp.ones(()))[0][0])
    cases = [regression(case) for case in ("ordinary", "late", "faint at first")]
    assert [bool(failed(gcvax.Model(**fields), y)) for fields, y in cases] == [False, True, True]


def test_a_bank_folds_only_what_no_later_chunk_can_spoil():
    fields, y = regression("ordinary")
    C = np.concatenate([1e-7 * fields["observation"], fields["observation"]]) + np.eye(3)[0]
    model, y = gcvax.Model(None, C, np.diag([0.3, 0, 0]), diffuse=True), np.tile(y, (2, 1))
    bank, _ = gcvax.Bank(lambda params: (model, params["gamma"]), {"gamma": [0.7]}).run(y[:T])
    close(bank.run(y[T:])[0].scores.gcv[0], gcvax.score(model, y, 0.7, method="square_root").gcv, 1e-11)


@pytest.mark.core
def test_trend_and_season_against_statsmodels():
    season = np.vstack([-np.ones(11), np.eye(10, 11)])
    A, variances = block_diag([[1, 1], [0, 1.0]], season), np.array([1, 0.1, 0.01, 0.05])
    model = gcvax.Model(A, np.eye(13)[0] + np.eye(13)[2], np.diag(np.pad(variances[1:], (0, 10))), diffuse=True)
    y = np.where(np.arange(400) % 17 == 5, np.nan, np.random.default_rng(0).normal(size=400).cumsum())
    peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True).smooth(variances)
    close(gcvax.score(model, y, 1.0).log_likelihood, peer.llf)
    smoothed = gcvax.smooth(model, y, 1.0)
    close(smoothed.mean, peer.smoothed_state.T)
    close(smoothed.cov, np.moveaxis(peer.smoothed_state_cov, -1, 0), 1e-8)


def test_a_zero_in_a_sparse_transition_has_a_gradient():
    y, direction = np.random.default_rng(0).normal(size=130), np.random.default_rng(1).normal(size=(13, 13))

    @jax.jit
    def likelihood(A):
        return gcvax.score(gcvax.Model(A, np.ones(13), np.eye(13)), y, 1.0).log_likelihood

    A = 0.8 * np.eye(13, k=1)
    difference = (likelihood(A + 1e-6 * direction) - likelihood(A - 1e-6 * direction)) / 2e-6
    close(np.sum(jax.grad(likelihood)(A) * direction), difference, 1e-6)


@jax.jit
def packed_product(matrix, right):
    pattern, holds_all = Pattern.of(matrix != 0)
    return pattern.packed(matrix) @ right, holds_all


@given(seed=st.integers(0, 2**32), full_rows=st.integers(0, 3))
def test_a_pattern_holds_a_matrix_exactly_or_says_that_it_cannot(seed, full_rows):
    rng = np.random.default_rng(seed)
    matrix, right = rng.normal(size=(2, 14, 14))
    matrix[full_rows:] *= rng.permuted(np.arange(14) < rng.integers(0, 3, (14 - full_rows, 1)), axis=1)
    product, holds_all = packed_product(matrix := rng.permutation(matrix), right)
    assert holds_all == (full_rows < 3) and (not holds_all or np.allclose(product, matrix @ right, rtol=0, atol=1e-13))
