"""The scores that a choice of parameters can minimise."""

from collections.abc import Callable
from operator import attrgetter

from jax import Array

from gcvax.filters.scores import Scores

CRITERIA: dict[str, Callable[[Scores], Array]] = {"gcv": attrgetter("gcv"), "likelihood": attrgetter("gml")}
