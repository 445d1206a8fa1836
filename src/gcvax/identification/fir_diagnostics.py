"""The doubts that an identified impulse response shows."""

import numpy as np

from gcvax.doubts import Argument, Call, Doubt, Remedy
from gcvax.identification.fir_result import FIR
from gcvax.identification.responses import Responses

POOR_FIT = 20.0  # percent
TRY_ARX = Remedy("try {}", Call("identify_arx", "identify --kind arx"))
NOTABLE = 0.1  # of the response's peak (judged)
SIGNIFICANT = 3  # standard errors


def doubts_of(fir: FIR, u: np.ndarray, y: np.ndarray, has_offset: bool) -> tuple[Doubt, ...]:
    doubts = _unexplained(fir, y, has_offset) or _undetermined(fir, u, y)
    if any(map(_is_cut_short, fir.responses)):
        remedies = Remedy("raise {}", Argument("length")), Remedy("use {}", Argument("offset", True))
        doubts.append(Doubt.of("cut_short", "The response has not died out by the last lag.", remedies))
    if fir.dof > (samples := int(np.isfinite(y).sum())) / 2:
        finding = "The model uses over half the degrees of freedom, as correlated noise makes it do."
        remedies = Remedy("try {}", Argument("criterion", "likelihood")), Remedy("record more")
        doubts.append(Doubt.of("overfitted", finding, remedies, dof=fir.dof, samples=samples))
    return tuple(doubts)


def _unexplained(fir: FIR, y: np.ndarray, has_offset: bool) -> list[Doubt]:
    if not fir.fit < POOR_FIT:
        return []
    mean, spread = float(np.nanmean(y)), float(np.nanstd(y))
    if not has_offset and abs(mean) > spread / 2:
        finding = "The fit is {fit:.0f}%: the output varies about {mean:.4g}, and the model has no constant for that."
        remedies = Remedy("use {}", Argument("offset", True)), Remedy("centre both signals")
        return [Doubt.of("not_centred", finding, remedies, fit=fir.fit, mean=mean)]
    finding = "The fit is {fit:.0f}%: within these lags, the input explains little of the output."
    causes = Remedy("check {}", Argument("delay")), Remedy("raise {}", Argument("length")), TRY_ARX
    return [Doubt.of("poor_fit", finding, causes, fit=fir.fit)]


def _undetermined(fir: FIR, u: np.ndarray, y: np.ndarray) -> list[Doubt]:
    """A narrow-band input is fitted well by responses that are wild at the other frequencies."""
    variances = [np.sum(response.impulse_std**2) for response in fir.responses]
    error, spread = np.sqrt(variances @ u.var(0)), np.nanstd(y)
    if not error > spread > 0:
        return []
    finding = (
        "The input excites too few frequencies to determine the response. For a broadband input as strong, "
        "predictions would be off by {ratio:.2g} times the output's spread."
    )
    remedies = Remedy("record a richer input"), Remedy("lower {}", Argument("length")), TRY_ARX
    return [Doubt.of("poorly_excited", finding, remedies, ratio=float(error / spread))]


def _is_cut_short(response: Responses) -> bool:
    size = abs(response.impulse)
    stands_out = (size > NOTABLE * size.max()) & (size > SIGNIFICANT * response.impulse_std)
    return len(size) > 4 and bool(stands_out[-max(1, len(size) // 20) :].all())
