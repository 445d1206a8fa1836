"""What `denoise` found, in the caller's units and in plain words."""

import numpy as np

from gcvax.curves.fit import Effects, Figures, Findings
from gcvax.denoising.logger_artefacts import Artefacts
from gcvax.denoising.parts.family import Amounts, Linked
from gcvax.denoising.parts.jumps import Jumps
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.noise import Level, Noise, Tails
from gcvax.denoising.parts.outliers import Outliers
from gcvax.denoising.parts.regression import Regression
from gcvax.denoising.parts.scatter import Scatter
from gcvax.denoising.parts.trend import Trend
from gcvax.denoising.record import ROUNDING, Units
from gcvax.denoising.trial import Trial
from gcvax.denoising.wording import Wording, listed
from gcvax.inputs.samples import Samples
from gcvax.numerics.correlation import autocorrelation

MOST_LAGS = 30


class Account:
    """Of the best trial. `rows` are the caller's rows of the record's samples, and `usable` those of `artefacts`."""

    def __init__(
        self, trial: Trial, units: Units, samples: Samples, rows: np.ndarray, artefacts: Artefacts, usable: np.ndarray
    ) -> None:
        self.trial, self.decomposition, self.units = trial, trial.decomposition, units
        self.samples, self.rows, self.artefacts, self.usable = samples, rows, artefacts, usable
        outliers, family = self.decomposition.get(Outliers), self.decomposition.get(Linked)
        self.words = Wording(samples.clock, units, samples.t[rows], is_linked=bool(family))
        self.pulses = outliers.pulses(trial).rows if outliers else np.zeros(0, int)
        self.is_quiet = np.broadcast_to(trial.draft.wild == 0, rows.shape)
        self.is_kept = self.is_quiet | np.isin(np.arange(len(rows)), self.pulses)
        self.signal = family.zero + family.unit * family.mean(trial.signal) if family else trial.signal
        stretch = family.unit * family.slope(family.mean(family.predictor)) if family else 1
        self.scatter = self.decomposition.get(Scatter)
        self.variances = trial.expected_scale * trial.draft.level * stretch**2 * np.ones(len(rows))

    def figures(self) -> Figures:
        """γ is that of the plain spline with the typical bandwidth, and GCV that of the residuals about the signal."""
        trial, units, trend, count = self.trial, self.units, self.decomposition[Trend], int(self.is_kept.sum())
        dof = trial.dof + len(self.pulses) + sum(part.dof for part in self.decomposition.all(Regression))
        bandwidth = np.median(trend.bandwidths(trial.draft.typical_level))
        gamma = bandwidth ** (2 * trend.order) * np.float64(abs(units.step)) ** (2 * trend.order - 1) * units.weight
        squares = ((trial.record.exact - self.signal) ** 2 / trial.record.noise)[self.is_quiet].sum()
        gcv = np.float64(units.size) ** 2 * units.weight * count * squares / max(count - dof, ROUNDING) ** 2
        tails = self.decomposition.get(Tails)
        of_tails = self.decomposition[Noise].white_share * (1 / tails.weights - 1) if tails else 0
        variance = (self.variances * (1 + of_tails))[self.is_quiet].mean()
        variance -= 0 if self.decomposition.get(Linked) else min(trial.record.dither, variance / 2)
        stated = None if self.scatter else self.samples.noise_std
        noise_std = stated or float(units.size * np.sqrt(units.weight * variance))
        return Figures(float(gamma), dof, float(gcv), noise_std, count)

    def findings(self, figures: Figures, effects: Effects | None) -> Findings:
        trial, decomposition = self.trial, self.decomposition
        outliers = np.zeros(len(self.samples.t), bool)
        outliers[self.rows[~self.is_kept]] = outliers[self.usable[self.artefacts.codes]] = True
        jumps = decomposition[Jumps].times(self.words.sample_times)
        parts: dict = {
            "order": decomposition[Trend].order,
            "correlation": decomposition[Noise].poles,
            "varying_noise": bool(decomposition.get(Level) or decomposition.get(Linked)),
            "varying_smoothness": decomposition[Trend].varies,
            "heavy_tails": bool(decomposition.get(Tails)),
            "harmonics": [len(season.frequencies) for season in decomposition.all(Season)],
        }
        if self.samples.noise_std is not None:
            parts["extra_scatter"] = self.extra_scatter(figures)
        lines = [line for part in decomposition for line in part.described(trial, self.words)]
        lines += [
            self._noise(figures.noise_std),
            *self._scatter(figures),
            self._outliers(outliers),
            *self._repeated_rows(),
        ]
        lags = np.arange(1, min(MOST_LAGS, len(self.rows) // 4) + 1)
        residuals = (trial.record.exact - self.signal) / np.sqrt(trial.record.noise * self.variances) * self.is_quiet
        found, expected = autocorrelation(residuals, lags), decomposition[Noise].correlation(lags)
        levels = np.ones(len(self.samples.t))
        levels[self.rows] = self.variances / self.variances[self.is_quiet].mean()
        levels[self.rows] *= self.scatter.factors(trial.record) if self.scatter else 1
        periods = tuple(season.period * abs(self.units.step) for season in decomposition.all(Season))
        return Findings(parts, tuple(lines), outliers, jumps, found, expected, levels, effects, periods)

    def extra_scatter(self, figures: Figures) -> float:
        """The standard deviation that a typical sample has beyond its stated error."""
        return float(np.sqrt(max(figures.noise_std**2 - (self.samples.noise_std or 0) ** 2, 0) / self.units.weight))

    def _scatter(self, figures: Figures) -> list[str]:
        return [f"Scatter beyond the stated errors: {self.extra_scatter(figures):.3g}."] if self.scatter else []

    def _noise(self, std: float) -> str:
        noise, family = self.decomposition[Noise], self.decomposition.get(Linked)
        words = f"Noise: standard deviation {std:.3g}"
        if isinstance(family, Amounts):
            words += f", with a variance that goes as the level to the power {family.variant:g}"
        elif family:
            words += ", of outcomes with two values"
        if self.decomposition.get(Level):
            local = std * np.sqrt(self.variances / self.variances.mean())
            words += f", from {local.min():.3g} near {self.words.near(local.argmin())}"
            words += f" to {local.max():.3g} near {self.words.near(local.argmax())}"
        if noise.filter:
            (neighbours,) = noise.correlation(np.array([self.trial.record.within_bursts]))
            memory = self.words.span(noise.filter.memory)
            kind = {1: "first", 2: "second", 4: "fourth"}[noise.poles]
            words += f"; neighbours correlate at {neighbours:.2f} ({kind} order, time scale {memory})"
        else:
            words += "; uncorrelated"
        tails = self.decomposition.get(Tails)
        return f"{words}, with heavy tails like Student's t({tails.df:g})." if tails else f"{words}."

    def _outliers(self, flags: np.ndarray) -> str:
        if not flags.any():
            return "Outliers: none."
        times = self.words.times(self.samples.t[flags])
        return f"Outliers: {flags.sum()} of {len(flags)} samples set aside, at {times}."

    def _repeated_rows(self) -> list[str]:
        artefacts, lines = self.artefacts, []
        if artefacts.codes.any():
            codes = [f"{code:g}" for code in np.unique(self.samples.y[self.usable[artefacts.codes]])]
            lines.append(f"Taken for a code for missing: {listed(codes)}, in {artefacts.codes.sum()} of those.")
        if artefacts.copies.any():
            lines.append(f"Rows written again: {artefacts.copies.sum()}, left out.")
        if artefacts.held.any():
            lines.append(f"Rows that hold the reading before them: {artefacts.held.sum()}, left out.")
        return lines
