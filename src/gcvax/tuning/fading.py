"""A start for a nonlinear model, from filters that fade their past.

A filter that trusts wrong dynamics loses the samples, and its score has a minimum wherever it meets them again by
chance. One that remembers only a few samples always follows them, and its score is smooth. Its minimum lies near that
of a filter that remembers some more, and so on, up to the one that fades nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from gcvax.models.nonlinear import Nonlinear
from gcvax.numerics.control_flow import Either, library, while_loop
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.tuning.descent import Descent, by_bfgs
from gcvax.tuning.grid import built
from gcvax.tuning.search import MOST_CURVED, Objective
from gcvax.tuning.space import Space
from gcvax.tuning.units import measured

FIRST_SHARE = 0.5  # a memory of two samples
GROWTH = 4  # of the memory from one descent to the next
STEPS = 20  # of each, which need not converge


class Fading(eqx.Module):
    """A `build` whose filter gives each state more process noise, this share of the variance that it has."""

    build: Callable
    share: Either

    def __call__(self, params: PyTree) -> tuple[Nonlinear, Scalar]:
        model, gamma = built(self.build, params, zero=True)
        return replaced(model, fading=self.share), gamma  # type: ignore[return-value]


class _Stage(NamedTuple):
    x: Vector
    share: Scalar


def followed(objective_at: Callable[[Scalar], Objective], start: Vector, space: Space, samples: int) -> Vector:
    """Where descents lead, each from the end of the last, as the memory grows to the length of the series."""
    xp, groups = library(start), space.undeclared_groups(MOST_CURVED)
    blank = Descent.blank(start, STEPS, 0)

    def descended(last: _Stage) -> _Stage:
        objective = objective_at(last.share)
        units = measured(objective.values, last.x, groups) if len(groups) else xp.ones_like(start)
        end = by_bfgs(objective.point, ~space.flags(), blank, last.x, units, lambda _: np.False_).best.at
        return _Stage(end.astype(start.dtype), (last.share / GROWTH).astype(start.dtype))

    first = _Stage(start, xp.full((), FIRST_SHARE, start.dtype))
    return while_loop(lambda stage: stage.share * samples * GROWTH > 1, descended, first, start).x
