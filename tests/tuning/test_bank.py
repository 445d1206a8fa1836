import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from gcvax import fusion
from gcvax.fusion import loops
from gcvax.tuning import grid_filters
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")
GRID = {"pole": np.array([0.5, 0.9, 0.99]), "gamma": np.geomspace(0.1, 100, 23)}
Y = np.cumsum(np.random.default_rng(0).normal(size=2500)) / 5 + np.random.default_rng(1).normal(size=2500)


def build(params):
    return gcvax.Model([[params["pole"]]], [1.0], [[1.0]], initial_cov=[[1.0]]), params["gamma"]


@pytest.mark.core
def test_the_best_point_at_every_sample_however_the_stream_is_cut():
    each = jax.vmap(jax.vmap(lambda a, g: gcvax.filter(build({"pole": a, "gamma": g})[0], Y, g), (None, 0)), (0, None))
    filters = each(*GRID.values())
    scores, bank = filters.gcv.reshape(69, -1), gcvax.Bank(build, GRID)
    whole, choice = bank.run(Y)
    close(choice.score, scores.min(0))
    np.testing.assert_array_equal(choice.index[1:], scores.argmin(0)[1:])
    close(choice.mean, filters.mean.reshape(69, -1, 1)[choice.index, np.arange(2500)])
    close(whole.scores.gcv, filters.gcv[..., -1])
    assert choice.params["pole"][-1] == GRID["pole"][choice.index[-1] // 23]

    _, stepped = jax.lax.scan(lambda bank, y: bank.update(y), bank, Y)
    np.testing.assert_array_equal(stepped.index, choice.index)
    assert "params_gamma" in choice.to_frame()


def test_a_failed_point_spoils_no_other():
    bank, choice = gcvax.Bank(build, {"pole": [0.9, np.nan, 1e200], "gamma": [-1.0, 2.0]}).run(Y[:20])
    assert np.isposinf(bank.scores.gcv.ravel()[np.array([0, 2, 3, 4, 5])]).all()
    assert choice.index[-1] == 1 and np.isfinite(choice.mean[-1]).all()


@pytest.mark.parametrize("method", ["covariance", "blocked"])
def test_a_time_varying_model_is_followed_across_chunks(method):
    rows, gammas = np.random.default_rng(0).normal(size=(12, 1, 3)), np.array([0.1, 1.0])
    model = gcvax.Model(None, rows, initial_cov=np.eye(3))
    bank = gcvax.Bank(lambda params: (model, params["gamma"]), {"gamma": gammas}, method=method)
    bank, _ = bank.run(Y[:6])[0].run(Y[6:12])
    close(bank.scores.gcv, gcvax.score(model, Y[:12], gammas).gcv)
    with pytest.raises(ValueError, match="12 rows"):
        bank.update(0.0)


def test_forgetting_discounts_each_samples_terms():
    model, _ = build({"pole": 0.9, "gamma": 2.0})
    bank, _ = gcvax.Bank(build, {"pole": [0.9], "gamma": [2.0]}, forgetting=0.99).run(Y)
    terms = np.diff(gcvax.filter(model, Y, 2.0).ssr, prepend=0)
    close(bank.scores.ssr[0, 0], terms @ 0.99 ** np.arange(2500)[::-1])


def test_inputs_give_the_step_into_each_sample():
    steps = np.append(0, np.random.default_rng(0).uniform(size=19))

    def walk(params, step):
        return gcvax.Model(None, [1.0], jnp.reshape(step, (1, 1)), diffuse=True), params["gamma"]

    bank, _ = gcvax.Bank(walk, {"gamma": [0.5]}, inputs=0.0).run(Y[:20], steps)
    close(bank.scores.gcv, gcvax.score(gcvax.Process.polynomial(1).model(steps.cumsum()), Y[:20], 0.5).gcv)


def test_points_that_differ_only_in_gamma_share_a_block():
    rows = np.random.default_rng(0).normal(size=(6, 1, 3))

    def static(params):
        return gcvax.Model(None, rows, initial_cov=jnp.diag(params["pole"] ** jnp.arange(3))), params["gamma"]

    (one, expected), (other, choice) = (
        gcvax.Bank(static, GRID, method=m).run(Y[:6]) for m in ("covariance", "blocked")
    )
    close(other.scores.gcv, one.scores.gcv)
    close([choice.mean, choice.variance], [expected.mean, expected.variance])


def test_a_huge_grid_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="may have 1,000,000"):
        gcvax.Bank(build, {"pole": np.ones(10**5), "gamma": np.ones(10**5)})


@pytest.mark.usefixtures("tuned")
@pytest.mark.slow
def test_long_work_is_written_out_by_entry_and_scores_the_same(monkeypatch):
    def seasonal(params):
        return gcvax.Model.trend(params["level"]) + gcvax.Model.season(5, 0.01), params["gamma"]

    y, grid = np.random.default_rng(0).normal(size=1024), dict.fromkeys(["level", "gamma"], np.geomspace(0.1, 10, 16))
    by_rows, sizes, scan = gcvax.Bank(seasonal, grid, method="covariance").run(y)[0].scores, [], loops._entrywise_scan
    monkeypatch.setattr(grid_filters, "LONG_WORK", 1)
    monkeypatch.setattr(loops, "_entrywise_scan", lambda *a, **k: sizes.append(a[1].belief.cov.size) or scan(*a, **k))
    close(gcvax.Bank(seasonal, grid, method="covariance").run(y)[0].scores.gcv, by_rows.gcv)
    assert 25 in sizes or not fusion.is_on()
