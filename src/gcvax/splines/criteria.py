"""What chooses a spline's γ. Each criterion is a variance to minimise."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gcvax.filters.recursion.scores import Sums
from gcvax.numerics.linalg import Scalar, Vector

TITLES = {"gcv": "GCV", "likelihood": "The likelihood", "loo": "Leave-one-out"}
LABELS = {"gcv": "GCV", "likelihood": "likelihood criterion", "loo": "leave-one-out error"}  # of a plot's axis


class Criterion(eqx.Module):
    """If the noise variance is known, Mallows' Cp stands in for GCV, and the likelihood does not profile it out."""

    name: str = eqx.field(static=True, default="gcv")
    dof_factor: float = 1.0
    noise_var: float | None = None

    @property
    def is_cp(self) -> bool:
        return self.name == "gcv" and self.noise_var is not None

    @property
    def title(self) -> str:
        return "Mallows' Cp" if self.is_cp else TITLES[self.name]

    @property
    def label(self) -> str:
        return self.title if self.is_cp else LABELS[self.name]

    def with_dof(self, sums: Sums, gamma: Scalar | Vector) -> Float[Array, "2 ..."]:
        """Its value, and δ."""
        dof = sums.samples - sums.residual_dof
        if self.noise_var is None:
            score = sums.gcv(self.dof_factor) if self.name == "gcv" else sums.gml()
        elif self.is_cp:
            score = (sums.ssr + 2 * self.dof_factor * self.noise_var * dof) / sums.samples
        else:
            scale = self.noise_var / gamma
            score = scale * jnp.exp((sums.quadratic / scale + sums.log_det) / sums.free - 1)
        return jnp.stack([score, jnp.broadcast_to(dof, score.shape)])
