"""A tuned model with its samples. It is filtered only when a summary asks what it makes of them."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from gcvax.filters.drivers import filter
from gcvax.models.approximated import AnyModel, linear_part
from gcvax.models.generalised import Generalised
from gcvax.models.nonlinear import Nonlinear
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.residual_tests import Verdict, verdicts
from gcvax.numerics.settings import enable_x64
from gcvax.numerics.trees import take
from gcvax.smoothers.drivers import smooth


class Coefficient(NamedTuple):
    name: str
    value: float
    std: float


class Fit(eqx.Module):
    model: AnyModel
    gamma: Scalar
    y: Array
    has_series: bool = eqx.field(static=True)  # along the first axis of y
    is_relative: bool = eqx.field(static=True)  # whether only the ratios of its variances were tuned

    @property
    def samples(self) -> Array:
        """The times at which some output was seen. It is of a batch if the fit is."""
        batch = self.gamma.shape
        return (self.y == self.y).reshape(*batch, -1, linear_part(self.model).outputs).any(-1).sum(-1)

    def examined(self) -> tuple[list[Coefficient], list[Verdict]]:
        """The named states at the last sample, unless each series has its own, and the tests of each output."""
        has_family = isinstance(self.model, Generalised)
        with enable_x64(self.y.dtype == np.float64):
            if self.has_series:
                residuals = np.asarray(jax.vmap(lambda y: filter(self.model, y, self.gamma).standardised)(self.y))
                return [], self._verdicts(residuals)
            filtered = filter(self.model, self.y, self.gamma)
            residuals, names = np.asarray(filtered.standardised), linear_part(self.model).coefficients or ()
            states = smooth(self.model, self.y, self.gamma) if names and has_family else filtered
        mean, cov = take(jax.device_get((states.mean, states.cov)), -1)
        scale = np.nanmean(residuals**2) if self.is_relative and not has_family else 1
        coefficients = [Coefficient(name, mean[k], np.sqrt(scale * cov[k, k])) for k, name in enumerate(names) if name]
        return coefficients, self._verdicts(residuals[None])

    def _verdicts(self, residuals: np.ndarray) -> list[Verdict]:
        """Of residuals by series, sample and output. Under a family they are not meant to be normal."""
        outputs, found = np.moveaxis(residuals.astype(float), -1, 0), []
        for number, series in enumerate(outputs):
            own = verdicts(series, of_normality=not isinstance(self.model, Generalised))
            found += [one._replace(name=f"output {number}: " * (len(outputs) > 1) + one.name) for one in own]
        return found

    def __reduce__(self) -> tuple:
        """The functions of a nonlinear model may not pickle, and the rest of the result must."""
        if isinstance(self.model, Nonlinear):
            return type(None), ()
        return Fit, (self.model, self.gamma, self.y, self.has_series, self.is_relative)
