"""What `denoise` found, in the caller's units and in plain words."""

import numpy as np

from gcvax.doubts import Argument, Doubt, Remedy
from gcvax.estimators.clock import Clock
from gcvax.estimators.correlation import autocorrelation
from gcvax.estimators.splines.denoising.posterior import Units
from gcvax.estimators.splines.denoising.reading import Reading, Trial
from gcvax.estimators.splines.denoising.selection import Selected
from gcvax.estimators.splines.fit import Figures, Findings
from gcvax.estimators.splines.samples import Samples
from gcvax.models.composite import noise_transition

MOST_LAGS, MOST_LISTED = 30, 6


def findings_of(chosen: Selected, samples: Samples, units: Units, figures: Figures, periods: list[float]) -> Findings:
    trial = chosen.trial
    record, reading = trial.record, trial.reading
    kept, outliers = reading.trust > 0, np.zeros(len(samples.t), bool)
    outliers[samples.usable()] = ~kept
    lags = np.arange(1, min(MOST_LAGS, len(kept) // 4) + 1)
    residuals = trial.residuals / np.sqrt(record.noise * np.exp(reading.level))
    harmonics = np.bincount(record.seasons.owners, minlength=len(periods)).tolist()
    parts = {
        "order": reading.order,
        "correlation": reading.noise_order,
        "varying_noise": reading.level_varies,
        "varying_smoothness": reading.rough_varies,
        "heavy_tails": bool(chosen.tail_degrees < np.inf),
        "harmonics": harmonics,
    }
    words = _Words(trial, samples.clock, units)
    lines = (
        words.trend(),
        *words.seasons(periods),
        words.noise(figures.noise_std, chosen.tail_degrees),
        words.outliers(outliers),
    )
    return Findings(
        parts, lines, outliers, autocorrelation(residuals * kept, lags), _expected_correlation(reading, lags)
    )


def doubts_of(chosen: Selected) -> tuple[Doubt, ...]:
    trial, rival = chosen.trial, chosen.rival
    is_correlated = trial.reading.noise_order > 0
    other = Remedy("look at the other with {}", Argument("correlation", not is_correlated))
    if rival is not None:
        readings = "correlated noise about a smoother curve", "signal"
        finding = "Two readings of the data score alike: the finer wiggles are taken for {taken}, and could be {other}."
        taken, alternative = readings if is_correlated else readings[::-1]
        return (Doubt.of("rival_reading", finding, [other], taken=taken, other=alternative),)
    found, kept = trial.evidence, trial.reading.trust > 0
    signal = found.trend + found.season + trial.record.seasons.mean(trial.record.t, 0, slice(None))
    if is_correlated and np.var((found.fitted - found.trend - found.season)[kept]) > np.var(signal):
        finding = "Most of the variation is taken for correlated noise. It could be a fast signal instead."
        return (Doubt.of("mostly_noise", finding, [other]),)
    if trial.trend_dof > 0.9 * kept.sum():
        finding = "The curve passes through nearly every sample: the values hold next to no noise."
        return (Doubt.of("interpolates", finding),)
    return ()


def _expected_correlation(reading: Reading, lags: np.ndarray) -> np.ndarray:
    scaled = np.asarray(lags * np.exp(-reading.log_time_scale))
    transitions = noise_transition(scaled, np.float64(reading.damping), np.bool_(reading.noise_order == 2))  # type: ignore[arg-type]
    return (1 - reading.white_share) * np.asarray(transitions)[:, 0, 0]


class _Words:
    def __init__(self, trial: Trial, clock: Clock, units: Units) -> None:
        self.trial, self.reading, self.clock, self.units = trial, trial.reading, clock, units

    def trend(self) -> str:
        size = f"Curve: order {self.reading.order} with {self.trial.trend_dof:.1f} degrees of freedom"
        if not self.reading.rough_varies:
            return f"{size}, equally smooth throughout."
        widths = (3 * self.reading.bandwidths()).clip(max=self.trial.record.t[-1])  # one degree of freedom to each
        return (
            f"{size}. It follows changes as short as {self._span(widths.min())} near {self._time(widths.argmin())}, "
            f"and averages over {self._span(widths.max())} where it is smoothest."
        )

    def seasons(self, periods: list[float]) -> list[str]:
        seasons, lines = self.trial.record.seasons, []
        for owner, period in enumerate(periods):
            own = seasons.owners == owner
            swing = np.ptp(seasons.mean(np.linspace(0, period, 200), 0, own)) * self.units.size
            harmonics = "1 harmonic" if own.sum() == 1 else f"{own.sum()} harmonics"
            lines.append(f"Season of period {self._span(period)}: {harmonics}, {swing:.3g} from trough to peak.")
        return lines

    def noise(self, std: float, tail_degrees: float) -> str:
        reading, words = self.reading, f"Noise: standard deviation {std:.3g}"
        if reading.level_varies:
            local = std * np.sqrt(np.exp(reading.level) / np.exp(reading.level).mean())
            words += f", from {local.min():.3g} near {self._time(local.argmin())}"
            words += f" to {local.max():.3g} near {self._time(local.argmax())}"
        if reading.noise_order:
            (neighbours,) = _expected_correlation(reading, np.ones(1))
            kind, memory = ("first", "second")[reading.noise_order - 1], self._span(np.exp(reading.log_time_scale))
            return f"{words}; neighbours correlate at {neighbours:.2f} ({kind} order, time scale {memory})."
        tails = f", with heavy tails like Student's t({tail_degrees:g})" if tail_degrees < np.inf else ""
        return f"{words}; uncorrelated{tails}."

    def outliers(self, flags: np.ndarray) -> str:
        rows = np.flatnonzero(self.reading.trust == 0)
        if not rows.size:
            return "Outliers: none."
        listed = ", ".join(map(self._time, rows[:MOST_LISTED]))
        more = f" and {rows.size - MOST_LISTED} more" if rows.size > MOST_LISTED else ""
        return f"Outliers: {rows.size} of {len(flags)} samples set aside, at {listed}{more}."

    def _span(self, steps: float) -> str:
        return f"{steps * self.units.step:.3g}" + ("" if self.clock.kind == "numbers" else f" {self.clock.unit}")

    def _time(self, row: int | np.integer) -> str:
        elapsed = self.units.origin + self.trial.record.t[row] * self.units.step
        time = self.clock.times(np.asarray(elapsed))
        if time.dtype.kind == "M":
            return str(np.datetime_as_string((time + np.timedelta64(500, "us")).astype("M8[ms]"), "auto"))
        return np.format_float_positional(float(time), max(0, 1 - int(np.log10(self.units.step))), trim="-")
