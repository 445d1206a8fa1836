"""The result of `tune`."""

from typing import TYPE_CHECKING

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
from gcvax.tuning import report
from gcvax.tuning.fit import Fit
from gcvax.tuning.noise_scale import GCV_CANNOT_CHOOSE

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("max_steps", "converged", "stalled", "non_finite", "at_bound")
MAX_STEPS, CONVERGED, STALLED, NON_FINITE, AT_BOUND = range(5)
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
        params: The parameters, with plain values in place of `Positive` and the other declarations.
        score: Their value of the criterion, never above the start's. For "log_likelihood" and "loo" it is minus
            the log density.
        history: The score after each step of the winning descent, its start first; NaN past its end.
        path: The declared parameters along that descent, likewise; None for the others.
        steps: The steps that it took.
        scale_is_free: Whether the parameters can scale γ, Q and P0 together, unseen by the criterion.
        std: Standard errors from the Hessian, shaped like `params`. They are NaN for "gcv", "loo" and "forecast", for
            a parameter that is `flat`, and for more than 64 parameters. Their own derivatives are NaN, as are those
            of `cov`, `history` and `path`.
        cov: The covariance of all that was tuned, in the order of `ravel_pytree`, and NaN where `std` is. It is None
            for more than 64 parameters. A criterion of one's own is taken for minus a log density.
        flat: Whether each parameter lies where the criterion no longer depends on it, as a variance near zero does.
        log_likelihood: At `params`; for "likelihood", at the best common scale too. NaN for the three criteria above.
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
    _fit: Fit | None = None
    _estimated: int = eqx.field(static=True, default=0)  # the parameters and the diffuse states
    _title: str = eqx.field(static=True, default="")  # of a score that is no likelihood

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the gradient vanished, at a point where no parameter is `flat`."""
        return self._status == CONVERGED

    @property
    def bic(self) -> Scalar:
        """Schwarz's criterion. It counts parameters as `aic` does, and as samples the times with a value."""
        samples = jnp.nan if self._fit is None else self._fit.samples
        return self._estimated * jnp.log(samples).astype(self.aic.dtype) - 2 * self.log_likelihood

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
        self._require_one()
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
        """How the search ended, the parameters, the coefficients of `Model.regression`, and tests of the residuals.

        The errors of the coefficients take the parameters for known. A test's small p-value speaks against the model.
        """
        doubts = self.doubts
        figures = ", ".join(f"{row.name} {row.value:{'.6g' if self._title else '.3f'}}" for row in self._figures())
        lines = [f"{self.status} after {self.steps} steps: {figures}", *report.as_lines(self._rows())]
        return "\n".join([*lines, *(f"Doubt: {doubt}" for doubt in doubts)])

    def summary_frame(self) -> "pd.DataFrame":
        """The figures of `summary`, with the columns value, std_error and p_value.

        Its index has a section, which is "fit", "parameter", "coefficient" or "residual test", and a name.
        """
        self._require_one()
        return report.as_frame(self._figures() + self._rows())

    def __repr__(self) -> str:
        status = self.status if is_concrete(self._status) else "?"
        return f"Tuned(params={brief(self.params)}, score={brief(self.score)}, status={status!r})"

    def _require_one(self) -> None:
        require(jnp.ndim(self.score) == 0, "This is a batch of results. Pick one with jax.tree.map.")

    def _figures(self) -> list[report.Row]:
        of_a_likelihood = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        figures = {self._title: self.score} if self._title else of_a_likelihood
        return [report.Row("fit", name, float(value)) for name, value in figures.items()]

    def _rows(self) -> list[report.Row]:
        rows = report.of_parameters(self.params, self.std, self.flat)
        return rows + report.of_the_fit(self._fit) if self._fit and np.isfinite(self.score) else rows

    def _columns(self) -> PyTree:
        return take({"score": self.history, "params": self.path}, slice(int(self.steps) + 1))
