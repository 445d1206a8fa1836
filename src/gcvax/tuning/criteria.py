"""The scores that a choice of parameters can minimise."""

from collections.abc import Callable
from operator import attrgetter

import jax.numpy as jnp
from jax import Array

from gcvax.filters.scores import Scores

CRITERIA: dict[str, Callable[[Scores], Array]] = {"gcv": attrgetter("gcv"), "likelihood": attrgetter("gml")}
# Those that a search can take. "log_likelihood" alone sees a factor common to γ, Q and P0.
SEARCHED = (*CRITERIA, "log_likelihood")


def objective_of(criterion: str, scores: Scores) -> Array:
    """The criterion on a common footing, where it changes like −2 log L / t. Infinite where it is undefined."""
    if criterion == "log_likelihood":
        value = -2 * scores.log_likelihood / scores.samples
    else:
        score = CRITERIA[criterion](scores)
        value = jnp.log(jnp.maximum(score, jnp.finfo(score.dtype).tiny))
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def score_of(criterion: str, objective: Array, samples: Array) -> Array:
    """The inverse of `objective_of`."""
    return objective * samples / 2 if criterion == "log_likelihood" else jnp.exp(objective)
