"""The result of `tune`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from gcvax.doubts import Argument, Call, Doubt, Remedy
from gcvax.numerics.checks import is_concrete, require
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.tabular import Tabular, brief
from gcvax.numerics.trees import take
from gcvax.tuning.noise_scale import GCV_CANNOT_CHOOSE

STATUSES = ("max_steps", "converged", "stalled", "non_finite", "at_bound")
MAX_STEPS, CONVERGED, STALLED, NON_FINITE, AT_BOUND = range(5)
MOST_LISTED = 40  # parameters in a summary
NEARLY_ALL = 0.95  # of the degrees of freedom, from which GCV rests on a twentieth of the samples
SCALE_IS_FREE = Doubt.of(
    "scale_is_free",
    "The parameters can scale gamma, process_cov and initial_cov together, which the criterion cannot see, "
    "so only their ratios are determined.",
    [Remedy("hold one of them fixed"), Remedy("use {}", Argument("criterion", "log_likelihood"))],
)


class Tuned(Tabular, eqx.Module):
    """The best point that a search met.

    Attributes:
        params: The parameters, with plain values in place of `Positive`, `Bounded` and `Stable`.
        score: Their value of the criterion, never above the start's. For "log_likelihood" it is minus that.
        history: The score after each step of the winning descent, its start first; NaN past its end.
        path: The declared parameters along that descent, likewise; None for the others.
        steps: The steps that it took.
        scale_is_free: Whether the parameters can scale γ, Q and P0 together, unseen by the criterion.
        std: Standard errors from the Hessian, shaped like `params`. They are NaN for GCV, for a
            parameter that is `flat`, and for more than 64 parameters. Their own derivatives are NaN, as are those
            of `cov`, `history` and `path`.
        cov: The covariance of all that was tuned, in the order of `ravel_pytree`, and NaN where `std` is. It is None
            for more than 64 parameters. A criterion of one's own is taken for minus a log density.
        flat: Whether each parameter lies where the criterion no longer depends on it, as a variance near zero does.
        log_likelihood: At `params`; for "likelihood", at the best common scale too. NaN for GCV.
        aic: Akaike's criterion. As in statsmodels, it counts each diffuse state as a parameter.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> build = lambda params: (gcvax.Model.trend(level=1.0), params["gamma"])
        >>> tuned = gcvax.tune(build, {"gamma": gcvax.Positive(1.0)}, y, criterion="log_likelihood")
        >>> round(float(tuned.std["gamma"]), 1)
        0.3
    """

    params: PyTree
    score: Scalar
    history: Float[Array, " steps"]
    path: PyTree
    steps: Int[Array, ""]
    scale_is_free: Bool[Array, ""]
    std: PyTree
    flat: PyTree
    log_likelihood: Scalar
    aic: Scalar
    _status: Int[Array, ""]
    _rival: Scalar  # the best score at which a descent converged clearly higher, or NaN
    _smoothed_share: Scalar  # for GCV, δ / t
    cov: Float[Array, "d d"] | None = None
    _noise_is_misjudged: Bool[Array, ""] | bool = False

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the gradient vanished, at a point where no parameter is `flat`."""
        return self._status == CONVERGED

    @property
    def status(self) -> PyTree:
        """How the search ended; a list after `vmap`. Inside `jit`, read `converged`.

        "converged": the gradient vanished. "at_bound": a declared parameter ran to a flat end.
        "stalled": steps gained nothing, though a gradient remains. "max_steps": it was still
        going. "non_finite": it found no way past a score or gradient that is not finite.
        """
        return jax.tree.map(STATUSES.__getitem__, self._status.tolist())

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Reasons not to trust the result. They are also warned of, except under a JAX transformation."""
        require(jnp.ndim(self.score) == 0, "This is a batch of results. Pick one with jax.tree.map.")
        doubts = [GCV_CANNOT_CHOOSE] if self._noise_is_misjudged else []
        if self._status == NON_FINITE or not np.isfinite(self.score):
            finding = "The search met a score or a gradient that is not finite, and found no way past it to a minimum."
            remedies = (
                Remedy("check that {} is finite at the start", Call("score")),
                Remedy("declare each variance {}", Call("Positive")),
            )
            doubts.append(Doubt.of("non_finite", finding, remedies))
        if self.scale_is_free:
            doubts.append(SCALE_IS_FREE)
        if float(self._smoothed_share) > NEARLY_ALL:
            finding = (
                "GCV says little with next to no measurement noise: the fit has {share:.0%} of the degrees of freedom."
            )
            remedy = Remedy("use {}", Argument("criterion", "likelihood"))
            doubts.append(Doubt.of("no_noise", finding, [remedy], share=float(self._smoothed_share)))
        if np.isfinite(self._rival):
            finding = (
                "The starts end at different scores, {best:.6g} and {rival:.6g}, so a better optimum may be unseen."
            )
            remedies = Remedy("confirm it with a larger {}", Argument("grid")), Remedy("more {}", Argument("starts"))
            doubts.append(
                Doubt.of("several_optima", finding, remedies, best=float(self.score), rival=float(self._rival))
            )
        return tuple(doubts)

    def summary(self) -> str:
        """A table of the parameters with their standard errors, under how the search ended."""
        doubts = self.doubts
        figures = f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}"
        lines = [
            f"{self.status} after {self.steps} steps: " + (f"GCV {self.score:.6g}" if np.isnan(self.aic) else figures)
        ]
        rows = self._rows()
        width = max(len("parameter"), *(len(name) for name, *_ in rows))
        lines.append(f"{'parameter':<{width}}  {'value':>12}  {'std. error':>12}")
        for name, value, std, flat in rows[:MOST_LISTED]:
            error = "flat end" if flat else "" if np.isnan(std) else f"{std:.4g}"
            lines.append(f"{name:<{width}}  {value:>12.6g}  {error:>12}")
        lines += [f"and {len(rows) - MOST_LISTED} more"] * (len(rows) > MOST_LISTED)
        return "\n".join([*lines, *(f"Doubt: {doubt}" for doubt in doubts)])

    def __repr__(self) -> str:
        status = self.status if is_concrete(self._status) else "?"
        return f"Tuned(params={brief(self.params)}, score={brief(self.score)}, status={status!r})"

    def _rows(self) -> list[tuple[str, float, float, bool]]:
        values = jax.tree.leaves_with_path(eqx.filter(self.params, eqx.is_inexact_array))
        rows = []
        for (path, value), std, flat in zip(values, jax.tree.leaves(self.std), jax.tree.leaves(self.flat), strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            for index in np.ndindex(value.shape):
                rows.append(
                    (name + (str(list(index)) if index else ""), *(np.asarray(x)[index] for x in (value, std, flat)))
                )
        return rows  # type: ignore[return-value]

    def _columns(self) -> PyTree:
        return take({"score": self.history, "params": self.path}, slice(int(self.steps) + 1))
