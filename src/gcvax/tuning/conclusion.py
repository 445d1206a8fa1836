"""From where a search ended to the result of `tune`: its likelihood, its errors and its status."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gcvax.filters.recursion.scores import Sums
from gcvax.numerics.control_flow import Either
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence
from gcvax.tuning.criteria import OwnCriterion, score_of
from gcvax.tuning.curvature import without_derivatives
from gcvax.tuning.result import AT_BOUND, NON_FINITE, Tuned
from gcvax.tuning.search import Found
from gcvax.tuning.space import Space


class Ending(NamedTuple):
    """The minimum. Unlike what the search found, it has derivatives."""

    x: Vector
    least: Scalar
    unit: Scalar  # what a criterion that is not relative was divided by
    sums: Sums | None  # "log_likelihood" needs none
    scale_is_free: Either
    noise_is_misjudged: Either


def concluded(
    criterion: str | OwnCriterion, title: str, space: Space, found: Found, ending: Ending, diffuse: int
) -> Tuned:
    (descent, curvature, rival), (x, least, unit, _, scale_is_free, noise_is_misjudged) = found, ending
    figures = _figures(criterion, title, ending)
    std, cov = jnp.full_like(space.values(x), jnp.nan), None
    if curvature is not None:
        std, cov = propagated(
            jax.jacfwd(space.values)(descent.best.at), curvature.inverse / figures.nats, curvature.flat
        )
    at_end = (False if curvature is None else curvature.flat) & jnp.asarray(space.flags()) & ~scale_is_free
    beyond_path = descent.best.at[descent.path.shape[1] :]
    path = jax.vmap(lambda row: space.declared(space.unravel(jnp.append(row, beyond_path))))(descent.path)
    history = score_of(criterion, descent.values, unit)
    std, cov, path, history = without_derivatives(lax.stop_gradient((std, cov, path, history)), jnp.append(x, least))
    estimated = len(x) + diffuse + (criterion == "likelihood")
    return Tuned(
        params=space.at(space.unravel(x)),
        score=score_of(criterion, least, unit),
        history=history,
        path=path,
        steps=descent.steps,
        scale_is_free=scale_is_free,
        std=space.like_the_values(std),
        cov=cov,
        flat=space.flags_on_values(at_end),
        log_likelihood=figures.log_likelihood,
        aic=2 * (estimated - figures.log_likelihood),
        _status=jnp.where(at_end.any() & (descent.status != NON_FINITE), AT_BOUND, descent.status),
        _rival=score_of(criterion, jnp.where(jnp.isfinite(rival), rival, jnp.nan), unit),
        _smoothed_share=lax.stop_gradient(figures.smoothed_share),
        _noise_is_misjudged=noise_is_misjudged,
        _estimated=estimated,
        _title=title,
    )


class _Figures(NamedTuple):
    log_likelihood: Scalar
    nats: Scalar  # in a change of the objective by 1
    smoothed_share: Scalar


def _figures(criterion: str | OwnCriterion, title: str, ending: Ending) -> _Figures:
    least, unit, sums = ending.least, ending.unit, ending.sums
    if title:  # it is no likelihood, and its curvature gives no errors
        share = sums.scores().dof / sums.samples if sums and criterion == "gcv" else jnp.zeros_like(unit)
        return _Figures(jnp.nan * unit, jnp.nan * unit, share)
    if sums is None or criterion == "log_likelihood":
        return _Figures(-unit * least, unit, jnp.zeros_like(unit))
    if criterion == "likelihood":  # a diffuse state that no sample sees costs no sample
        samples, free = lax.stop_gradient((sums.samples, sums.free))
        return _Figures(-(samples * math.log(2 * math.pi) + free * (least + 1)) / 2, free / 2, jnp.zeros_like(unit))
    return _Figures(sums.scores().log_likelihood, unit, jnp.zeros_like(unit))


def propagated(slopes: Matrix, cov: Matrix, flat: Either) -> tuple[Vector, Matrix]:
    """The errors and the covariance of the parameters, from their slopes in the coordinates. NaN if one is flat."""
    is_unknown = ((slopes != 0) & flat).any(1) | ~slopes.any(1)
    # The square of a standard error may overflow where the error itself does not.
    sizes = jnp.where(is_unknown, jnp.nan, abs(slopes).max(1))
    relative = congruence(jnp.where(is_unknown[:, None], 0, slopes / sizes[:, None]), cov)
    return sizes * jnp.sqrt(jnp.diag(relative)), sizes[:, None] * relative * sizes
