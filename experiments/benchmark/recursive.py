"""What a sample costs `RecursiveTuner`, beside the filter at fixed values."""

from collections.abc import Iterator
from functools import partial

import jax
from jaxtyping import Array

import gcvax
from experiments.benchmark.timing import Row, cost, figure, race
from gcvax import Model, Positive

SAMPLES = 100_000
TRUTH = {"level": 0.1, "slope": 1e-4, "noise": 1.0}


def trend(p: dict) -> tuple[Model, Array]:
    return Model.trend(p["level"], p["slope"]), p["noise"]


def with_a_season(p: dict) -> tuple[Model, Array]:
    return trend(p)[0] + Model.season(12, 1e-3, harmonics=1), p["noise"]


def recursive() -> Iterator[Row]:
    for build in (with_a_season, trend):
        model, gamma = build(TRUTH)
        _, y = gcvax.simulate(jax.random.key(0), model, gamma, 10 * SAMPLES)
        tuner = gcvax.RecursiveTuner(build, {name: Positive(1.0) for name in TRUTH}, "log_likelihood")
        cold, times = race(partial(tuner.run, y[:SAMPLES]), partial(gcvax.filter, model, y[:SAMPLES], gamma))
        yield cost(f"3 parameters, {model.states} states, 100,000 samples", "`filter`", *times, cold)
    young, old = tuner.run(y[:1000])[0], tuner.run(y[:-SAMPLES])[0]
    _, times = race(partial(old.run, y[-SAMPLES:]), partial(young.run, y[1000:][:SAMPLES]))
    yield cost("the same, up to sample 1,000,000", "from sample 1,000", *times)
    for name, one in (("1,000", young), ("900,000", old)):
        yield figure(f"its size after {name} samples", sum(leaf.nbytes for leaf in jax.tree.leaves(one)) / 1e3, "kB")
