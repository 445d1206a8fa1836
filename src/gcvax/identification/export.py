"""Identified systems for `scipy.signal`, which this module imports."""

import numpy as np
from scipy.signal import StateSpace, TransferFunction, dlti


class _Realisation(StateSpace, dlti):
    """A model that knows its polynomials. SciPy would rebuild them from eigenvalues, with no digit left."""

    polynomials: tuple[np.ndarray, np.ndarray] | None = None

    def to_tf(self, **kwargs: int) -> TransferFunction:
        if self.polynomials is None:
            return super().to_tf(**kwargs)
        numerators, denominator = self.polynomials
        transfer = TransferFunction([1], [1], dt=self.dt)
        # The constructor would drop leading terms below 1e-14, whatever the units.
        transfer.num, transfer.den = np.trim_zeros(numerators[:, kwargs.get("input", 0)], "f"), denominator
        return transfer


def scipy_system(numerators: np.ndarray, denominator: np.ndarray, dt: float) -> dlti:
    """From polynomials in the delay: `(lags, inputs)` over one that starts with 1."""
    size = max(len(numerators), len(denominator))
    b, a = np.pad(numerators, ((0, size - len(numerators)), (0, 0))), np.pad(denominator, (0, size - len(denominator)))
    A = np.eye(size, k=1)
    A[:-1, 0] -= a[1:]
    B = np.vstack([b[1:] - np.outer(a[1:], b[0]), np.zeros_like(b[:1])])
    system = _Realisation(A, B, np.eye(1, size), b[:1], dt=dt)
    system.polynomials = b, a
    return system
