"""`Bank`: a grid of filters, online."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from gcvax.compilation.snapshot import Snapshot
from gcvax.doubts import raise_doubts
from gcvax.filters import methods
from gcvax.filters.recursion.forms import FORMS
from gcvax.filters.recursion.scores import Scores
from gcvax.numerics.checks import checked_choice, is_concrete
from gcvax.numerics.settings import own_settings, pure
from gcvax.numerics.trees import replaced, take
from gcvax.tuning import noise_scale, sharding
from gcvax.tuning.arrivals import Arrivals, checked_share
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.grid import Grid, built
from gcvax.tuning.grid_filters import Choice, GridFilters


class Bank(eqx.Module):
    """One GCV filter for each point of a grid. It is immutable: `update` and `run` return the next bank.

    A point whose filter fails scores `inf`, and does not affect the others.

    Args:
        build: `build(params)` returns `(model, gamma)` for a dict with one number per name.
        grid: The values of each parameter. The grid is their product, of at most a million points.
        criterion: "gcv" or "likelihood".
        forgetting: The factor that discounts the sums behind the scores at each sample. This is
            not in the paper. Over windows of a few hundred samples, use "likelihood".
        method: As for `gcvax.filter`. With forgetting or inputs, one of the sequential forms.
        inputs: For a stream whose model is not known ahead, an example of what comes with one
            sample, such as a time step. Then `build(params, inputs)` returns that sample's model,
            whose transition leads *into* it; the prior is for the state before the first step.
        mesh: Split the grid over these devices.

    Warns:
        DoubtfulFitWarning: If GCV is to choose between shapes of `noise_cov`, or between families.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> build = lambda params: (gcvax.Model.trend(level=1.0), params["gamma"])
        >>> bank, choices = gcvax.Bank(build, {"gamma": [0.04, 0.4, 4.0, 40.0]}).run(y)
        >>> print(choices.params["gamma"][-1])
        4.0

    References:
        Bottegal and Pillonetto (2018).
    """

    _filters: GridFilters

    @own_settings
    def __init__(
        self,
        build: Callable,
        grid: Mapping[str, ArrayLike],
        *,
        criterion: str = "gcv",
        forgetting: float = 1.0,
        method: str = "auto",
        inputs: PyTree = None,
        mesh: Mesh | None = None,
    ) -> None:
        share = checked_share(forgetting)
        forgets = not is_concrete(forgetting) or forgetting < 1
        checked_choice("method", method, ("auto", *FORMS) if forgets or inputs is not None else methods.METHODS)
        checked_choice("criterion", criterion, CRITERIA)
        mesh = None if mesh is None else sharding.automatic(mesh)
        points = Grid.of(grid)
        if inputs is not None:  # build is then compiled into every update
            build = Snapshot.of(build, take(points.points(), 0), jax.tree.map(jnp.asarray, inputs))
        self._filters = GridFilters.start(build, points, criterion, share if forgets else None, method, inputs, mesh)
        if self._filters.noise_log_det is not None:
            _doubt_a_choice_of_noise(build, points, inputs)
        if self._filters.plan.has_family and criterion == "gcv":
            _doubt_a_choice_of_family(build, points, inputs)

    @property
    @pure
    def scores(self) -> Scores:
        """The scores of every point, shaped like the grid."""
        return self._filters.scores()

    @pure
    def update(self, y: ArrayLike, inputs: PyTree = None) -> tuple["Bank", Choice]:
        """Take in one sample: a number, or `(p,)`."""
        filters, choice = self._filters.update(self._arrivals().one(y, inputs), inputs)
        return replaced(self, _filters=filters), choice

    @pure
    def run(self, y: ArrayLike, inputs: PyTree = None) -> tuple["Bank", Choice]:
        """Take in a chunk of samples, `(T,)` or `(T, p)`. Each leaf of `inputs` has T rows."""
        filters, choice = self._filters.run(self._arrivals().chunk(y, inputs))
        return replaced(self, _filters=filters), choice

    def __repr__(self) -> str:
        grid, plan = self._filters.grid, self._filters.plan
        axes = ", ".join(f"{name}: {size}" for name, size in zip(grid.names, grid.shape, strict=True))
        return f"Bank({axes}; criterion={plan.criterion!r}, method={plan.method!r})"

    def _arrivals(self) -> Arrivals:
        filters, plan = self._filters, self._filters.plan
        family_for = filters.next_family if plan.has_family else None
        like, has_inputs = filters.state.sums.ssr, plan.build is not None
        return Arrivals("bank", plan.outputs, like, has_inputs, plan.length, filters.position, family_for)


def _doubt_a_choice_of_noise(build: Callable, grid: Grid, inputs: PyTree) -> None:
    """If the points differ in the shape of R. One that follows the inputs shows it only between two samples."""

    def other(leaf: Array) -> Array:
        return 1.1 * leaf + 0.1 if eqx.is_inexact_array(leaf) else leaf

    def noise_cov(point: dict) -> Array:
        return jnp.stack([built(build, point, *arguments)[0].noise_cov for arguments in examples])  # type: ignore[misc]

    example = jax.tree.map(jnp.asarray, inputs)
    examples = [()] if inputs is None else [(example,), (jax.tree.map(other, example),)]
    if is_concrete(shapes_differ := noise_scale.differ(jax.vmap(noise_cov)(grid.points()))) and shapes_differ:
        raise_doubts([noise_scale.GCV_CANNOT_CHOOSE])


def _doubt_a_choice_of_family(build: Callable, grid: Grid, inputs: PyTree) -> None:
    example = () if inputs is None else (jax.tree.map(jnp.asarray, inputs),)
    first = take(grid.points(), 0)
    varied = {name: first[name] for name, size in zip(grid.names, grid.shape, strict=True) if size > 1}
    if varied and noise_scale.reaches_deviance(lambda point: built(build, first | point, *example), varied):
        raise_doubts([noise_scale.GCV_CANNOT_CHOOSE])
