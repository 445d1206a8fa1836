"""The scores that a choice of parameters can minimise."""

from collections.abc import Callable
from operator import attrgetter

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gcvax.filters.recursion.scores import Scores, Sums
from gcvax.numerics.linalg import Scalar

CRITERIA: dict[str, Callable[[Scores], Array]] = {"gcv": attrgetter("gcv"), "likelihood": attrgetter("gml")}
# Those that a search can take. "log_likelihood" alone sees a factor common to γ, Q and P0.
SEARCHED = (*CRITERIA, "log_likelihood")
# Those that judge other errors than the innovations, and what each is of the sums of its own errors.
HELD_OUT = {"loo": "log_likelihood", "forecast": "likelihood"}
OwnCriterion = Callable[[Scores, PyTree], Scalar]


def objective_of(criterion: str, scores: Scores) -> Array:
    """The criterion on a common footing, where it changes like −2 log L / t. Infinite where it is undefined."""
    if criterion == "log_likelihood":
        value = -2 * scores.log_likelihood / scores.samples
    else:
        score = CRITERIA[criterion](scores)
        value = jnp.log(jnp.maximum(score, jnp.finfo(score.dtype).tiny))
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def with_gcv_floored(sums: Sums, noise_log_det: Scalar) -> Sums:
    """With a GCV of at least the variance of a prediction, over 1 + t − δ. Few fits come near that floor.

    A nonlinear filter that chases the noise wanders at random. Its GCV rests on a sample or two, and a search that
    tries enough points finds one where those happen to fit. The variance of its predictions gives it away.
    """
    floor = sums.gml() * jnp.exp(-noise_log_det / sums.samples) / (1 + sums.residual_dof)
    return sums._replace(ssr=jnp.maximum(sums.ssr, floor * sums.residual_dof**2 / sums.samples))


def is_relative(criterion: str | OwnCriterion) -> bool:
    """Whether the criterion is blind to a factor common to γ, Q and P0."""
    return isinstance(criterion, str) and criterion in CRITERIA


def under_a_family(criterion: str) -> str:
    """What the criterion comes to there. A family leaves no scale to profile out."""
    return "log_likelihood" if criterion == "likelihood" else criterion


def any_objective(criterion: str | OwnCriterion, scores: Scores, params: PyTree, unit: Scalar) -> Scalar:
    """`objective_of`, for a user's criterion too."""
    if isinstance(criterion, str):
        return objective_of(criterion, scores)
    value = _own_value(criterion, scores, params) / unit
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def score_of(criterion: str | OwnCriterion, objective: Array, unit: Scalar) -> Array:
    """The criterion's own value."""
    return jnp.exp(objective) if is_relative(criterion) else objective * unit


def own_unit(criterion: OwnCriterion, scores: Scores, params: PyTree) -> Scalar:
    """How much a user's criterion changes when the scores change by 1 on the common footing."""
    value, slopes = jax.value_and_grad(lambda scores: _own_value(criterion, scores, params))(scores)
    changes = vars(scores) | {"log_likelihood": scores.samples / 2, "dof": 0, "samples": 0}
    terms = jnp.stack([abs(slope * changes[name]) for name, slope in vars(slopes).items()])
    unit = jnp.where(jnp.isfinite(terms), terms, 0).sum()
    return jnp.where(unit > 0, unit, jnp.where((value != 0) & jnp.isfinite(value), abs(value), 1))


def _own_value(criterion: OwnCriterion, scores: Scores, params: PyTree) -> Scalar:
    value = jnp.asarray(criterion(scores, params), scores.samples.dtype)
    if value.ndim:
        raise ValueError(f"criterion must return one number, but returned shape {value.shape}. Sum it.")
    return value
