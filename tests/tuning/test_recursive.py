"""`RecursiveTuner`, against the batch filter, its gradient by autodiff, and the truth of simulated series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from gcvax import Model, Positive, RecursiveTuner, families
from gcvax.filters.recursion.step import mean_and_cov
from gcvax.numerics.trees import take
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
T, TRUTH = 3000, {"level": 0.1, "noise": 1.0}
RNG = np.random.default_rng(0)
WALKS, NOISES = 0.1**0.5 * RNG.normal(size=(40, T)).cumsum(1), RNG.normal(size=(40, T))
Y = WALKS[0] + NOISES[0]


def level(p):
    return Model.trend(p["level"]), p["noise"]


def tuner_from(level_start=1.0, noise_start=1.0, **options):
    start = {"level": Positive(level_start), "noise": Positive(noise_start)}
    return RecursiveTuner(level, start, "log_likelihood", **options)


def assert_near(tuner, truth):
    for name, value in truth.items():
        assert abs(tuner.params[name] - value) < 3.5 * tuner.std[name] < 0.9 * value, (tuner.params, tuner.std)


@pytest.mark.parametrize("criterion", ["log_likelihood", pytest.param("gcv", marks=slow)])
def test_while_it_warms_up_it_is_the_filter_and_carries_its_gradient(criterion):
    def build(log_gamma):
        rows = np.cos(np.arange(32.0)).reshape(8, 2, 2)
        return Model(np.eye(2), rows, np.diag([0.2, 0.0]), diffuse=True), jnp.exp(log_gamma)

    y = NOISES[:2, :8].T.copy()
    y[3] = y[5, 0] = np.nan
    tuner, steps = RecursiveTuner(build, 0.3, criterion).run(y)
    filtered = gcvax.filter(build(0.3)[0], y, np.exp(0.3))
    for name in ("mean", "cov", "innovation", "innovation_cov"):
        close(getattr(steps, name)[1:], getattr(filtered, name)[1:])
    progress = tuner._filter.progress
    _, (carried, _) = jax.jvp(mean_and_cov, (progress.state,), (take(progress.derivatives, 0),))
    ahead, behind = (gcvax.filter(build(x)[0], y, np.exp(x)).mean[-1] for x in (0.3 + 1e-5, 0.3 - 1e-5))
    close(carried, (ahead - behind) / 2e-5, 1e-7)


def test_its_errors_are_honest_over_many_streams():
    tuners = jax.vmap(lambda y: tuner_from().run(y)[0])(WALKS + NOISES)
    values, errors = jax.vmap(lambda tuner: (tuner.params, tuner.std))(tuners)
    for name, value in TRUTH.items():
        standard = (values[name] - value) / errors[name]
        assert abs(standard.mean()) < 0.5 and 0.7 < standard.std() < 1.4


def test_it_resumes_from_a_file_however_the_samples_are_cut(tmp_path):
    whole, first = tuner_from().run(Y[:102])[0], tuner_from().run(Y[:100])[0]
    eqx.tree_serialise_leaves(tmp_path / "tuner", first)
    resumed = eqx.tree_deserialise_leaves(tmp_path / "tuner", tuner_from())
    resumed, _ = jax.lax.scan(RecursiveTuner.update, resumed, jnp.asarray(Y[100:102]))
    close(jax.tree.leaves(resumed.params), jax.tree.leaves(whole.params))


def spoilt(rows, values):
    y = Y.copy()
    y[rows] = values
    return y


@pytest.mark.parametrize(
    ("y", "start"),
    [
        (spoilt(500, 1e200), (1.0, 1.0)),
        (spoilt(slice(500, 1500), np.nan), (1.0, 1.0)),
        (spoilt(slice(300, 1000), Y[300]), (1.0, 1.0)),
        (Y, (1e2, 1e-3)),
        (Y, (1e-4, 1e3)),
        (Y, (1e-12, 1e-12)),
    ],
    ids=["wild", "gap", "stuck", "rough", "smooth", "units"],
)
def test_it_recovers(y, start):
    tuner, steps = tuner_from(*start).run(y)
    assert np.isfinite(steps.mean).all()
    assert_near(tuner, TRUTH)


def test_a_variance_that_fell_to_nothing_comes_back():
    tuner, _ = tuner_from().run(NOISES[1])
    assert tuner.params["level"] < 1e-3
    assert_near(tuner.run(Y)[0], TRUTH)


@slow
def test_too_little_noise_at_the_start_does_not_fix_a_static_state():
    tuner = RecursiveTuner(lambda gamma: (Model.trend(0.0), gamma), Positive(1e-3), "log_likelihood")
    _, steps = tuner.run(NOISES[2])
    assert abs(steps.mean[-1, 0] - NOISES[2].mean()) < T**-0.5 < 1.2 * steps.cov[-1, 0, 0] ** 0.5


@slow
def test_a_million_samples_in_float32():
    rng = np.random.default_rng(1)
    y = (0.1**0.5 * rng.normal(size=10**6).cumsum() + rng.normal(size=10**6)).astype(np.float32)
    with jax.enable_x64(False):
        tuner, steps = tuner_from().run(y)
        assert steps.mean.dtype == np.float32 and tuner.std["level"] < 0.002
        assert_near(tuner, TRUTH)


@slow
@pytest.mark.parametrize("criterion", ["gcv", "likelihood"])
def test_uneven_times_and_a_ratio_alone(criterion):
    steps = np.random.default_rng(2).exponential(size=T)
    y = 1e6 * ((steps**0.5 * np.diff(WALKS[3], prepend=0)).cumsum() + NOISES[3])
    tuner = RecursiveTuner(lambda gamma, step: (Model.trend(step), gamma), Positive(0.1), criterion, inputs=1.0)
    tuner, found = tuner.run(y, steps)
    batch = Model(None, [1.0], np.roll(steps, -1)[:, None, None], diffuse=True)
    scores = gcvax.score(batch, y, jnp.append(tuner.params, jnp.geomspace(3, 30, 30)))
    values = scores.gcv if criterion == "gcv" else scores.gml
    assert values[0] < 1.003 * values.min()
    assert 0.9 < np.mean(found.innovation[-1000:, 0] ** 2 / (found.scale * found.innovation_cov[:, 0, 0])[-1000:]) < 1.1


@slow
def test_counts():
    def build(p):
        return gcvax.Generalised(Model.trend(p["level"]), families.NegativeBinomial(p["size"])), 1.0

    y = np.random.default_rng(3).negative_binomial(3, 3 / (3 + np.exp(2 + WALKS[4] / 10)))
    tuner = RecursiveTuner(build, {"level": Positive(1.0), "size": Positive(30.0)}, "likelihood")
    assert_near(tuner.run(y)[0], {"size": 3.0})
    with pytest.raises(ValueError, match="-1 at sample 1"):
        tuner.run([2, -1])
    with pytest.raises(ValueError, match="GCV cannot follow"):
        RecursiveTuner(build, {"level": Positive(1.0), "size": Positive(30.0)})


@slow
def test_a_plain_parameter_of_a_nonlinear_model():
    def build(p):
        return gcvax.Nonlinear(lambda x: p["gain"] * jnp.sin(x), lambda x: x, [[0.5]], [0.0], [[1.0]]), 0.05

    _, y = gcvax.simulate(jax.random.key(0), *build({"gain": 1.5}), length=T)
    assert abs(RecursiveTuner(build, {"gain": 0.0}, "log_likelihood").run(y)[0].params["gain"] - 1.5) < 0.1


def test_what_it_cannot_do_is_said():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="only their ratios"):
        RecursiveTuner(level, {"level": Positive(1.0), "noise": Positive(1.0)})
    with pytest.raises(ValueError, match="forgetting"):
        tuner_from(forgetting=0.0)
    with pytest.raises(ValueError, match="built with inputs"):
        tuner_from().run(Y, Y)
