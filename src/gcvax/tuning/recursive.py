"""`RecursiveTuner`: any parameters of any model, by gradient, as the samples arrive."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from gcvax.compilation.program import Program, filtered, hidden, shown
from gcvax.compilation.snapshot import Snapshot
from gcvax.doubts import raise_doubts
from gcvax.filters import methods
from gcvax.filters.arguments import checked_gamma
from gcvax.models.approximated import AnyModel
from gcvax.models.family import Family
from gcvax.models.generalised import Generalised
from gcvax.numerics.checks import checked_choice, is_concrete, require
from gcvax.numerics.linalg import Vector
from gcvax.numerics.precision import cast
from gcvax.numerics.settings import own_settings, pure
from gcvax.numerics.trees import replaced, take
from gcvax.tuning import tuning_filter
from gcvax.tuning.arrivals import Arrivals, checked_share
from gcvax.tuning.conclusion import propagated
from gcvax.tuning.criteria import SEARCHED, is_relative, under_a_family
from gcvax.tuning.grid import built
from gcvax.tuning.lessons import Judge
from gcvax.tuning.problem import Problem, reaches_family, reaches_noise
from gcvax.tuning.result import SCALE_IS_FREE
from gcvax.tuning.space import Space
from gcvax.tuning.stages import first_params
from gcvax.tuning.tuning_filter import Plan, Tracked, TuningFilter


class RecursiveTuner(eqx.Module):
    """A filter whose parameters follow the gradient of a criterion, at a constant cost for each sample.

    It has no learning rate to set. It is immutable: `update` and `run` return the next tuner.

    Args:
        build: `build(params)` returns `(model, gamma)`, as for `tune`. γ must be positive.
        params: The start, as for `tune`. Declare each variance `Positive`.
        criterion: "gcv" or "likelihood", which see only the ratios of γ, Q and P0, or "log_likelihood".
        forgetting: The factor that discounts the past at each sample. Below 1, the parameters follow the last
            1 / (1 − forgetting) samples or so.
        inputs: As for `Bank`: an example of what comes with one sample, such as a time step. Then
            `build(params, inputs)` returns that sample's model, whose transition leads *into* it.
        method: "auto", "covariance" or "square_root".

    Warns:
        DoubtfulFitWarning: If the parameters can scale all the variances together, unseen by the criterion.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=5000).cumsum() + rng.normal(0, 2, 5000))
        >>> build = lambda params: (gcvax.Model.trend(params["level"]), params["noise"])
        >>> start = {"level": gcvax.Positive(100.0), "noise": gcvax.Positive(0.01)}
        >>> tuner, steps = gcvax.RecursiveTuner(build, start, "log_likelihood").run(y)
        >>> print(f"{tuner.params['noise']:.1f} ± {tuner.std['noise']:.1f}")
        3.8 ± 0.2

    References:
        Ljung and Söderström (1983); Bottegal and Pillonetto (2018).
    """

    _filter: TuningFilter

    @own_settings
    def __init__(
        self,
        build: Callable,
        params: PyTree,
        criterion: str = "gcv",
        forgetting: float = 1.0,
        *,
        inputs: PyTree = None,
        method: str = "auto",
    ) -> None:
        checked_choice("criterion", criterion, SEARCHED)
        checked_choice("method", method, ("auto", "covariance", "square_root"))
        space, share, inputs = Space(params), checked_share(forgetting), jax.tree.map(jnp.asarray, inputs)
        example = first_params(space), *[inputs] * (inputs is not None)
        model, gamma = built(build, *example, zero=True)
        checked_gamma(gamma, model, zero=False)
        require(inputs is None or model.length is None, "With inputs, build must return the model of one sample.")
        has_family = isinstance(model, Generalised)
        criterion = under_a_family(criterion) if has_family else criterion
        build = Snapshot.of(build, *example)
        _check_criterion(criterion, _WithInputs(build, example[1:]), space, model)
        form = methods.form_for(method, model, gamma)
        plan = Plan(Judge(criterion, has_family), form, inputs is not None, model.outputs, model.length)
        self._filter = tuning_filter.started(plan, build, hidden(space), cast(share, gamma.dtype), inputs)

    @pure
    def update(self, y: ArrayLike, inputs: PyTree = None) -> tuple["RecursiveTuner", Tracked]:
        """Take in one sample: a number, or `(p,)`. NaN is missing."""
        found, step = _update(self._filter, self._arrivals().one(y, inputs), inputs)
        return replaced(self, _filter=found), shown(step)

    @pure
    def run(self, y: ArrayLike, inputs: PyTree = None) -> tuple["RecursiveTuner", Tracked]:
        """Take in a chunk of samples, `(T,)` or `(T, p)`. Each leaf of `inputs` has T rows."""
        found, steps = tuning_filter.run(self._filter, *self._arrivals().chunk(y, inputs))
        return replaced(self, _filter=found), shown(steps)

    @property
    @pure
    def params(self) -> PyTree:
        """The present parameters, with plain values in place of `Positive`, `Bounded` and `Stable`."""
        return self._filter.params_at(self._filter.x)

    @property
    @pure
    def std(self) -> PyTree:
        """Their standard errors. As in `tune`, they are NaN for GCV, and for a parameter that has next to no effect."""
        return _errors(self._filter)

    def __repr__(self) -> str:
        plan, count = self._filter.plan, self._filter.progress.last_sound.shape[-1] - 1
        return f"RecursiveTuner(parameters={count}, criterion={plan.judge.criterion!r}, method={plan.form!r})"

    def _arrivals(self) -> Arrivals:
        found, plan = self._filter, self._filter.plan
        require(not found.share.ndim, "This is a stack of tuners. Map the call over it with jax.vmap.")
        family_for = partial(_next_family, found) if plan.judge.has_family else None
        position = found.progress.position
        return Arrivals("tuner", plan.outputs, found.share, plan.has_inputs, plan.length, position, family_for)


class _WithInputs(eqx.Module):
    """A `build` of the parameters alone."""

    build: Callable
    inputs: tuple

    def __call__(self, params: PyTree) -> tuple:
        return self.build(params, *self.inputs)


def _check_criterion(criterion: str, build: Callable, space: Space, model: AnyModel) -> None:
    if criterion == "gcv":
        reaches_r = model.noise_cov is not None and reaches_noise(build, space)
        if reaches_r or (isinstance(model, Generalised) and reaches_family(build, space)):
            raise ValueError(
                "GCV cannot follow parameters that change noise_cov or the deviance of a family. "
                'Use criterion="log_likelihood", or hold them fixed.'
            )
    if is_relative(criterion) and is_concrete(is_free := _scale_is_free(build, criterion, space)) and is_free:
        raise_doubts([SCALE_IS_FREE])


@partial(filtered, plain=True)
def _scale_is_free(build: Callable, criterion: str, space: Space) -> ArrayLike:
    return Problem(build, jnp.zeros(1), criterion, "auto").scale_is_free(space)


@Program
def _update(tuner: TuningFilter, y: ArrayLike, inputs: PyTree) -> tuple[TuningFilter, Tracked]:
    found, steps = tuning_filter.run(tuner, jnp.reshape(y, (1, -1)), take(jax.tree.map(jnp.asarray, inputs), None))
    return found, take(steps, 0)


@partial(jax.jit, static_argnums=1)
def _next_family(tuner: TuningFilter, count: int, inputs: PyTree) -> Family:
    samples = tuner.samples(jnp.zeros((count, 1)), inputs)
    return jax.vmap(lambda sample: tuner.model_at(tuner.x, sample)[0].family)(samples)


@jax.jit
def _errors(tuner: TuningFilter) -> PyTree:
    def values(x: Vector) -> Vector:
        return tuner.space.values(tuner.space.ravel(tuner.point_at(x)))

    newton, kinds = tuner.progress.newton, tuner.kinds
    is_unknown = newton.is_flat(kinds)[:-1] | (tuner.plan.judge.criterion == "gcv")
    std, _ = propagated(jax.jacfwd(values)(tuner.x), newton.cov(kinds)[:-1, :-1], is_unknown)
    return tuner.space.like_the_values(std)
