"""The kinds of noise that a live spline tells apart, each under trends of many bandwidths.

A checkpoint's arrays follow this table, so a change to it needs a new format version.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from gcvax.models.coloured_noise import FREE_FLOOR, LONGEST_MEMORY, SLOW_AND_LARGE, LowPass

BANDWIDTHS = 16
NOISE_STATES = 4  # two rotations
ROUGH, SMOOTH = np.geomspace(0.05, 1.9, BANDWIDTHS), np.geomspace(2.5, 4000, BANDWIDTHS)  # in typical steps
NOMINAL_SAMPLES = 1000  # at which the penalty of a filter is taken

# Poles, damping, the white share of the variance, and memories in typical steps.
FILTERS = (
    (1, 1.0, 2e-3, (0.6, 1.1, 1.9, 3.2, 5.5, 10, 25)),
    (1, 1.0, 0.3, (2, 5)),
    (2, 0.6, 2e-3, (0.6, 1.0)),
    (2, 0.6, 1e-5, (1.6, 3)),
    (4, 0.5, 3e-3, (0.7, 1.1, 1.7)),
    (4, 0.75, 1e-5, (0.7, 1.1, 1.8)),
    (4, 0.42, 1e-5, (0.85, 1.3)),
    (4, 0.3, 1e-5, (1.6, 2.5)),
    (4, 0.38, 0.13, (1.0, 1.6)),
)
# What rings, or is slow and smooth, is signal. Without these rivals, the noise that is most like it would take it.
WAVES = ((2, 0.05, 0.03, (0.9, 1.3, 1.9, 2.8)), (4, 0.08, 1e-3, (1.05, 1.5, 2.2, 3.3)), (4, 0.4, 1e-3, (5,)))


class Kinds(NamedTuple):
    """Each field has a leading axis of kinds. The first two are white: one for rough trends, and one for the rest."""

    poles: np.ndarray  # (kinds, 2), complex
    settled_cov: np.ndarray
    white: np.ndarray  # share of the variance
    bandwidths: np.ndarray  # (kinds, BANDWIDTHS), of the plain spline that smooths as much
    density: np.ndarray  # of the noise at low frequencies, over that of white noise
    neighbours: np.ndarray  # their correlation
    penalty: np.ndarray
    free_size: np.ndarray  # its size over the spread of the values that costs nothing more
    is_noise: np.ndarray  # coloured, and no rival

    @property
    def simple(self) -> int:
        """How many kinds come before the first that needs its second rotation."""
        return int(self.settled_cov[:, -1, -1].astype(bool).argmax())

    def roughness(self, order: int) -> np.ndarray:
        return self.density[:, None] / self.bandwidths ** (2 * order)


@cache
def kinds() -> Kinds:
    rows = [_white(ROUGH), _white(SMOOTH)]
    for table in (FILTERS, WAVES):
        for poles, damping, white, memories in table:
            shapes = [LowPass(poles, np.log(memory), np.log(damping)) for memory in memories]
            rows += [_coloured(shape, white, is_noise=table is FILTERS) for shape in shapes]
    return Kinds(*map(np.array, zip(*rows, strict=True)))


def _white(bandwidths: np.ndarray) -> tuple:
    return -np.ones(2, complex), np.zeros((NOISE_STATES,) * 2), 1.0, bandwidths, 1.0, 0.0, 0.0, np.inf, False


def _coloured(shape: LowPass, white: float, *, is_noise: bool) -> tuple:
    poles, cov = shape.modes
    correlations = (1 - white) * shape.correlation(np.arange(1, NOMINAL_SAMPLES))
    slowness = shape.log_memory - np.log(LONGEST_MEMORY[shape.poles])
    floor = np.log(white / (1 - white)) - FREE_FLOOR
    penalty = shape.penalty(slowness, floor, NOMINAL_SAMPLES) if is_noise else np.log(NOMINAL_SAMPLES)
    return (
        np.append(poles, [-1] * (2 - len(poles))),
        (1 - white) * np.pad(cov, (0, NOISE_STATES - len(cov))),
        white,
        SMOOTH,
        1 + 2 * correlations.sum(),
        correlations[0],
        penalty,
        SLOW_AND_LARGE * np.exp(-slowness) if is_noise else np.inf,
        is_noise,
    )
