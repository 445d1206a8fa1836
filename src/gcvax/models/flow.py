"""What a differential equation dx = drift(x) dt + dw makes of a state between two samples."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from gcvax.models.approximated import Gaussian
from gcvax.models.linearisation import RULES, Line, taylor
from gcvax.numerics.checks import checked_values, is_concrete, require
from gcvax.numerics.control_flow import library
from gcvax.numerics.linalg import Matrix, Vector, identity, symmetric
from gcvax.numerics.precision import cast, refuse_dates

Drift = Callable[[Vector], Vector]


class Flow(eqx.Module):
    durations: Float[Array, "*T"]  # from each sample to the next
    solver: Callable = eqx.field(static=True)

    @classmethod
    def of(cls, t: ArrayLike, dtype: np.dtype, solver: Callable) -> "Flow":
        """Times are subtracted before they are rounded to the dtype. No time passes after the last."""
        refuse_dates(t)
        times = np.asarray(t, float) if is_concrete(t) else jnp.asarray(t)
        require(times.ndim == 1 and times.size > 0, f"t must have shape (T,), but has shape {times.shape}.")
        xp = library(times)
        durations = xp.diff(times, append=times[-1:])
        is_sorted = xp.isfinite(durations) & (durations >= 0)
        return cls(
            cast(checked_values(durations, is_sorted, "t must be finite and sorted. Sort y with it."), dtype), solver
        )

    def linearised(self, drift: Drift, diffusion: Matrix, near: Gaussian, rule: str) -> Line:
        """For one sample. Its residual holds the process noise."""
        tangent = self._tangent(drift, diffusion, near.mean)
        if rule == "taylor":
            return tangent
        return RULES[rule](lambda x: self.solver(drift, x, self.durations), near).with_noise(tangent.residual_cov)  # type: ignore[arg-type]

    def _tangent(self, drift: Drift, diffusion: Matrix, start: Vector) -> Line:
        """The state's Jacobian in its start, and the noise that it gathers, have equations of their own."""

        def rates(moving: tuple[Vector, Matrix, Matrix]) -> tuple[Vector, Matrix, Matrix]:
            x, transition, process_cov = moving
            velocity, jacobian, _ = taylor(drift, Gaussian(x, process_cov))
            stretched = jacobian @ process_cov
            return velocity, jacobian @ transition, stretched + stretched.T + diffusion

        x, transition, process_cov = self.solver(
            rates, (start, identity(start), jnp.zeros_like(diffusion)), self.durations
        )
        return Line(x, transition, symmetric(process_cov))
