"""A linear state-space model whose samples are counts, proportions, amounts or values with heavy tails."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from gcvax.compilation.program import Program
from gcvax.models.approximated import Approximated, Gaussian
from gcvax.models.family import Family
from gcvax.models.likelihood import Likelihood
from gcvax.models.model import Model, spelled_out
from gcvax.numerics.checks import checked_values, is_concrete, require
from gcvax.numerics.linalg import Scalar, Vector, factor
from gcvax.numerics.meshes import constants_now
from gcvax.numerics.precision import cast
from gcvax.numerics.settings import own_settings
from gcvax.numerics.trees import replaced

Outputs = Float[Array, "*T p"]


class Generalised(Approximated):
    """The samples follow a family, about the signal C x + d of a linear model. It goes wherever a `Model` does.

    `smooth` finds the mode of the posterior, and `score` gives Laplace's likelihood there, with the GCV of the
    deviance. `filter`, `step` and `Bank` look only back, and find the mode of one sample at a time.

    Args:
        model: Any `Model`. Given the signal the outputs are independent, so its `noise_cov` must be diagonal. That
            multiplies γ, which is the family's dispersion.
        family: One of `gcvax.families`, or your own. Each of its fields is a number, or has a value for each output,
            `(p,)`, for each sample, `(T,)`, or for both, `(T, p)`.

    Examples:
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.1), gcvax.families.Poisson())
        >>> print(gcvax.smooth(model, [0, 1, 0, 4, 7], gamma=1.0).fitted.round(1))
        [1.4 1.6 2.  3.  4. ]

    References:
        Durbin and Koopman (2012), chapter 10; Fahrmeir (1992).
    """

    family: Family  # whose arrays are (p,) or (T, p)

    @own_settings
    def __init__(self, model: Model, family: Family) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"Generalised takes a linear gcvax.Model, and not a {type(model).__name__}.")
        if not isinstance(family, Family):
            raise TypeError(f"family must be an instance such as gcvax.families.Poisson(), but is {family!r}.")
        self.linear = _with_independent_outputs(model)
        self.family = jax.tree.map_with_path(lambda path, leaf: _by_output(path, leaf, model), family)
        lengths = {len(rows) for rows in jax.tree.leaves(self.split()[0])}
        require(len(lengths) <= 1, f"The model and the family need one row per sample, but have {sorted(lengths)}.")

    def __repr__(self) -> str:
        sizes = f"states={self.states}, outputs={self.outputs}, length={self.length}"
        return f"Generalised({sizes}, family={type(self.family).__name__})"

    def varying(self) -> dict[str, PyTree]:
        return {"family": jax.tree.map(lambda leaf: leaf.ndim > 1, self.family)}

    def of_arrays(self) -> Self:
        return self

    @property
    def needs_noise(self) -> bool:
        return True

    def signal(self, x: Float[Array, "*T n"]) -> Outputs:
        """C x + d."""
        full = spelled_out(self.linear)
        return jnp.matvec(full.observation, x) + full.observation_offset

    def dispersion(self, gamma: Scalar) -> Outputs:
        """Of each output."""
        return gamma * jnp.diagonal(spelled_out(self.linear).noise_cov, 0, -2, -1)

    def likelihood(self, y: Outputs, gamma: Scalar) -> Likelihood:
        return Likelihood.of(self.family, y, self.dispersion(gamma))

    def advancing(self, near: Gaussian) -> Model:
        return self.linear

    def next_state(self, x: Vector, white: Vector) -> Vector:
        full = spelled_out(self.linear)
        return full.transition @ x + full.state_offset + factor(full.process_cov) @ white

    def random_sample(self, key: PRNGKeyArray, x: Vector, gamma: Scalar) -> Vector:
        return self.family.sample(key, self.signal(x), self.dispersion(gamma))


def require_possible(family: Family, y: Float[Array, "T *p"], place: str = "") -> None:
    """The family may have rows beyond those of y. `place` says which series this is."""
    if not is_concrete(family, y):
        return
    with constants_now():
        is_impossible = _is_impossible.plain(family, y)
    if is_concrete(is_impossible) and (places := np.argwhere(np.asarray(is_impossible))).size:
        (sample, output), samples = places[0], np.asarray(y).reshape(len(y), -1)
        place = f"sample {sample}" + f", output {output}" * (samples.shape[1] > 1) + place
        others = f" {len(places) - 1} more values are impossible too." * (len(places) > 1)
        kind = "counts" if family.is_discrete else "values"
        raise ValueError(
            f"y is {samples[sample, output]:g} at {place}, which is not among the {kind} that {type(family).__name__} "
            f"can give there.{others} Mark a missing value with NaN, or choose another family."
        )


def checked_distribution(values: Array, family: Family, dispersion: Array) -> Array:
    """These values, if the family has draws and quantiles."""
    return checked_values(
        values,
        family.is_distribution(dispersion),
        f"{type(family).__name__} is a quasi-likelihood here, which has no draws and no intervals for new samples. "
        "For counts, give gamma=1, and use NegativeBinomial if they scatter more than Poisson's.",
    )


@Program
def _is_impossible(family: Family, y: Float[Array, "T *p"]) -> Array:
    y = y.reshape(len(y), -1)
    family = jax.tree.map(lambda leaf: leaf[: len(y)] if leaf.ndim > 1 else leaf, family)
    return ~jnp.isnan(y) & ~family.is_possible(y)


def _with_independent_outputs(model: Model) -> Model:
    if model.noise_cov is None or model.outputs == 1:
        return model
    is_diagonal = (model.noise_cov == 0) | np.eye(model.outputs, dtype=bool)
    message = "noise_cov must be diagonal under a family. Let outputs that are correlated share a state."
    return replaced(model, noise_cov=checked_values(model.noise_cov, is_diagonal, message))


def _by_output(path: tuple, leaf: object, model: Model) -> Outputs:
    name, outputs = jax.tree_util.keystr(path, simple=True, separator="."), model.outputs
    if callable(leaf) or isinstance(leaf, str):
        raise TypeError(f"The family's {name} is no number. Declare it with eqx.field(static=True).")
    values = cast(leaf, model.observation.dtype)
    if values.size == 1 or values.shape == (outputs,):
        return values.reshape(-1) if values.size == outputs else jnp.full(outputs, values.reshape(()))
    rows = values[:, None] if values.ndim == 1 else values
    if rows.shape[1:] not in ((1,), (outputs,)):
        raise ValueError(
            f"The family's {name} must be a number, or have shape ({outputs},), (T,) or (T, {outputs}), "
            f"but has shape {values.shape}."
        )
    return jnp.broadcast_to(rows, (len(rows), outputs))
