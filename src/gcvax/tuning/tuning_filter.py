"""A filter that carries its derivative in every parameter, and moves the parameters at every sample."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int, PyTree

from gcvax import fusion
from gcvax.compilation.program import hidden, program, shown
from gcvax.filters import predictions
from gcvax.filters.arguments import PLAIN_OVERHEAD, checked_gamma
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, advance, begin, mean_and_cov, observe
from gcvax.models.approximated import AnyModel, Gaussian
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.loop import scan
from gcvax.numerics.tabular import Tabular
from gcvax.numerics.trees import choose, replaced, take
from gcvax.tuning.grid import built, dependence
from gcvax.tuning.grid_filters import LAST_POSITION
from gcvax.tuning.lessons import Judge, Outcome
from gcvax.tuning.space import Space
from gcvax.tuning.stochastic_newton import Kinds, Newton

WARM_UP = 15  # samples beyond the diffuse start, which move no parameter
LONG_WORK = 2**16  # samples in one call, from which a step of up to four states is worth compiling entry by entry
WILD = 10.0**2  # in squared standard deviations. One such sample by itself is taken as missing


class Tracked(Tabular, eqx.Module):
    """What a `RecursiveTuner` knows after a sample. From `run`, each field has a leading axis of samples.

    Attributes:
        params: The parameters, after they have learnt from the sample.
        mean: The filtered state.
        cov: Its covariance; infinite while a diffuse start leaves it undetermined.
        innovation: The sample less its prediction, `(p,)`, under the parameters before it. NaN where it is missing.
        innovation_cov: The covariance of that, `(p, p)`.
        scale: What both covariances are to be multiplied by, as "gcv" and "likelihood" tune only the ratios of the
            variances. It is 1 for "log_likelihood".
        wild: Whether the sample lay over 10 standard deviations from its prediction. The first of a run of such
            samples is taken as missing.

    Examples:
        >>> build = lambda gamma: (gcvax.Model.trend(level=1.0), gamma)
        >>> tuner, steps = gcvax.RecursiveTuner(build, gcvax.Positive(1.0)).run([1.0, 3.0, 2.0])
        >>> print(steps.innovation[1], steps.innovation_cov[1])
        [2.] [[3.]]
    """

    params: PyTree
    mean: Float[Array, "*T n"]
    cov: Float[Array, "*T n n"]
    innovation: Float[Array, "*T p"]
    innovation_cov: Float[Array, "*T p p"]
    scale: Float[Array, "*T"]
    wild: Bool[Array, "*T"]


class Plan(NamedTuple):
    """What a tuner is compiled for."""

    judge: Judge
    form: str
    has_inputs: bool
    outputs: int
    length: int | None


class Progress(NamedTuple):
    """All that changes from sample to sample."""

    state: Carry  # without sums
    derivatives: Carry  # of the state, with a leading axis of parameters
    newton: Newton  # whose last coordinate is the log of the scale
    last_sound: Vector  # the coordinates under which a step was last finite
    headroom: Scalar  # the log of how far the predicted variance has been tuned below its highest
    was_wild: Bool[Array, ""]
    lessons: Int[Array, ""]  # how many samples were learnt from, up to `WARM_UP`
    position: Int[Array, ""]


class Sample(NamedTuple):
    y: Vector
    inputs: PyTree
    position: Int[Array, ""]
    row: PyTree = None  # of a model that varies with time, as far as it does not depend on the parameters


class TuningFilter(eqx.Module):
    """`RecursiveTuner` checks what goes in."""

    plan: Plan = eqx.field(static=True)
    build: Callable
    hidden_space: PyTree
    share: Scalar  # 1 − forgetting
    progress: Progress

    @property
    def space(self) -> Space:
        return shown(self.hidden_space)

    @property
    def kinds(self) -> Kinds:
        is_log = self.space.logarithms_by_leaf()
        is_logit = self.space.flags_by_leaf() & ~is_log
        return Kinds(np.append(is_log, True), np.append(is_logit, False))

    @property
    def x(self) -> Vector:
        """The coordinates of the parameters."""
        return self.progress.newton.x[:-1]

    def point_at(self, x: Vector) -> PyTree:
        return ravel_pytree(self.space.start())[1](x)

    def params_at(self, x: Vector) -> PyTree:
        return self.space.at(self.point_at(x))

    def built_at(self, x: Vector, inputs: PyTree) -> tuple[AnyModel, Scalar]:
        model, gamma = built(self.build, self.params_at(x), *[inputs] * self.plan.has_inputs)
        return model, checked_gamma(gamma, model)

    def model_at(self, x: Vector, sample: Sample) -> tuple[Any, Scalar]:
        """The model of one sample, as the step takes it."""
        model, gamma = self.built_at(x, sample.inputs)
        if self.plan.length is None:
            return model, gamma
        timeline = Timeline.of(model)
        row = eqx.combine(sample.row, take(jax.tree.map(jnp.asarray, timeline.rows), sample.position))
        return timeline(row), jnp.where(sample.position < self.plan.length, gamma, jnp.nan)

    def samples(self, y: Matrix, inputs: PyTree) -> Sample:
        """The next ones. Rows that the parameters do not reach are built once for all."""

        def rows_at(x: Vector) -> PyTree:
            return jax.tree.map(jnp.asarray, Timeline.of(self.built_at(x, None)[0]).rows)

        positions = self.progress.position + jnp.arange(len(y), dtype=jnp.int32)
        if self.plan.length is None:
            return Sample(y, inputs, positions)
        rows = eqx.filter(rows_at(self.x), dependence(rows_at, self.x), inverse=True)
        return Sample(y, inputs, positions, take(rows, positions))


@program(0, is_minor=True, plain_seconds=lambda *_: 0)
def started(plan: Plan, build: Callable, hidden_space: PyTree, share: Scalar, inputs: PyTree) -> TuningFilter:
    def prior(x: Vector) -> Carry:
        return _kept(begin(blank.built_at(x, inputs)[0], plan.form), plan)

    blank = TuningFilter(plan, build, hidden_space, share, None)  # type: ignore[arg-type]
    x = ravel_pytree(blank.space.start())[0].astype(share.dtype)
    derivatives = jax.vmap(lambda direction: jax.jvp(prior, (x,), (direction,))[1])(jnp.eye(len(x), dtype=x.dtype))
    newton, zero = Newton.at(jnp.append(x, 0)), jnp.int32(0)
    progress = Progress(prior(x), derivatives, newton, newton.x, jnp.zeros_like(share), jnp.bool_(False), zero, zero)
    return replaced(blank, progress=progress)


@program(plain_seconds=lambda tuner, y, _: 4 * PLAIN_OVERHEAD * y.size * tuner.progress.newton.x.size)
def run(tuner: TuningFilter, y: Float[Array, "T p"], inputs: PyTree) -> tuple[TuningFilter, Tracked]:
    """The parameters of the result are `hidden`."""
    with fusion.long_work(len(y) >= LONG_WORK):
        progress, steps = scan(partial(_step, tuner), tuner.progress, tuner.samples(y, inputs))
    params = jax.vmap(lambda x: hidden(tuner.params_at(x)))(steps.params)
    return replaced(tuner, progress=progress), replaced(steps, params=params)


def _step(tuner: TuningFilter, last: Progress, sample: Sample) -> tuple[Progress, Tracked]:
    x, scale = last.newton.x[:-1], jnp.exp(last.newton.x[-1])
    (_, as_given), (_, (expected, spread)) = _filtered(tuner, sample, x, last.state)
    is_wild = (last.lessons == WARM_UP) & (tuner.plan.judge.surprise(as_given, scale) > WILD)
    tame = sample._replace(y=jnp.where(is_wild & ~last.was_wild, jnp.nan, sample.y))
    taken, (mean, cov) = _taken(tuner, last, tame)
    taken = taken._replace(was_wild=jnp.where(as_given.terms.free > 0, is_wild, last.was_wild))

    retreated = last._replace(newton=last.newton._replace(x=last.last_sound))
    progress = choose(_is_finite((taken.state, taken.derivatives)), taken, retreated)
    progress = progress._replace(position=jnp.minimum(last.position + 1, LAST_POSITION))
    x, scale = progress.newton.x[:-1], jnp.exp(progress.newton.x[-1])
    return progress, Tracked(x, mean, cov, sample.y - expected, spread, scale, is_wild)


def _taken(tuner: TuningFilter, last: Progress, sample: Sample) -> tuple[Progress, Gaussian]:
    """The progress after a sample, and the filtered state."""

    def along(direction: Vector, of_state: Carry) -> tuple:
        return jax.jvp(partial(_filtered, tuner, sample), (x, last.state), (direction, of_state), has_aux=True)

    x = last.newton.x[:-1]
    found = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(x), dtype=x.dtype), last.derivatives)
    (state, outcome), (derivatives, slopes), (filtered, _) = found
    newton, lessons = _taught(tuner, last, outcome, slopes)

    # Derivatives that were taken under other parameters fade, as gradients do.
    kept = jnp.where((outcome.terms.free > 0) & (lessons == WARM_UP), 1 - newton.discount(tuner.share), 1)
    derivatives = jax.tree.map(lambda leaf: kept * leaf, derivatives)
    taken = last._replace(
        state=state, derivatives=derivatives, newton=newton, last_sound=last.newton.x, lessons=lessons
    )

    moves = tuner.kinds.is_log[:-1] * (newton.x[:-1] - x)
    return _widened(taken, moves @ (slopes.variances / outcome.variances).mean(1)), filtered


def _filtered(tuner: TuningFilter, sample: Sample, x: Vector, state: Carry) -> tuple[tuple[Carry, Outcome], PyTree]:
    """One step of the filter. With the moments of the filtered state, and of the sample as it was predicted."""
    (model, gamma), leads_in = tuner.model_at(x, sample), tuner.plan.has_inputs
    state = _kept(state, tuner.plan)._replace(sums=Sums(*[jnp.zeros_like(gamma)] * len(Sums._fields)))
    step = observe(model, advance(model, state) if leads_in else state, sample.y, gamma)
    state = step.filtered if leads_in else advance(model, step.filtered)
    outcome = Outcome(step.filtered.sums, step.innovations.error[:, 0], step.innovations.variance, gamma)
    return (_kept(state, tuner.plan), outcome), (mean_and_cov(step.filtered), predictions.of_the_sample(step, gamma))


def _taught(tuner: TuningFilter, last: Progress, outcome: Outcome, slopes: Outcome) -> tuple[Newton, Array]:
    """The search after this sample, and the count of lessons."""
    judge, x, is_warming_up = tuner.plan.judge, last.newton.x, last.lessons < WARM_UP
    if judge.criterion != "log_likelihood":  # the scale starts as a plain mean
        total = last.lessons * jnp.exp(x[-1]) + judge.surprise(outcome, jnp.ones_like(x[-1]))
        x = jnp.append(x[:-1], jnp.where(is_warming_up, jnp.log(total / (last.lessons + 1)), x[-1]))
    newton = last.newton._replace(x=x).after(judge.lesson(outcome, slopes, jnp.exp(x[-1])), tuner.kinds, tuner.share)
    newton = choose(is_warming_up, newton.held_at(x), newton)
    # A sensor that is stuck is predicted exactly, and would drive every variance to nothing.
    is_exact = (judge.surprise(outcome, jnp.exp(x[-1])) < jnp.finfo(x.dtype).eps ** (4 / 3)) & (not judge.has_family)
    is_lesson = (outcome.terms.free > 0) & ~is_exact & _is_finite(newton)
    return choose(is_lesson, (newton, jnp.minimum(last.lessons + 1, WARM_UP)), (last.newton, last.lessons))


def _widened(progress: Progress, rise: Scalar) -> Progress:
    """Variances that were too small leave the filter too sure, and for good of a state that does not drift.

    `rise` is in the log of the predicted variance. Only a new height counts, or the parameters' jitter would add up.
    """

    def widened(state: Carry) -> Carry:
        return Carry(state.belief.widened(factor), state.start.widened(factor))

    factor, headroom = jnp.exp((rise - progress.headroom).clip(0, 1)), (progress.headroom - rise).clip(0)
    return progress._replace(
        state=widened(progress.state), derivatives=widened(progress.derivatives), headroom=headroom
    )


def _kept(state: Carry, plan: Plan) -> Carry:
    """Derivatives in γ that nothing reads are made zero, so that they are never computed."""

    def cleared(path: tuple, leaf: Array) -> Array:
        return jnp.zeros_like(leaf) if "sensitivity" in jax.tree_util.keystr(path) else leaf

    state = Carry(state.belief, state.start)
    return state if plan.judge.reads_gcv else jax.tree.map_with_path(cleared, state)


def _is_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))
