"""Replicates whose times differ by a hair. The search counts time in typical steps, and would take the hair for one."""

import numpy as np

from gcvax.denoising.record import SHORT_RUN
from gcvax.inputs.samples import Samples

HAIR = 1e-4  # of the steps between runs. Without help, the search failed from 1e-7 down
SIGNIFICANT = 4.0  # standard errors, which chance passes in 1 record of 30,000


def with_exact_ties(samples: Samples) -> Samples:
    """Each run of replicates gets the time of its first. Runs that hold a signal of their own stay as they are."""
    rows = np.arange(len(samples.t))[samples.usable()]
    t, y = samples.t[rows], samples.y[rows]
    steps = np.unique(gaps := np.diff(t))
    steps = steps[steps > 0]
    for longest_hair in steps[:-1][steps[:-1] < HAIR * steps[1:]]:
        begins = np.append(True, gaps > longest_hair)
        runs = begins.cumsum() - 1
        are_many_and_short = np.bincount(runs).max() < SHORT_RUN <= runs[-1]
        if not are_many_and_short and _shows_an_order(y, runs):
            break
        tied = samples.t.copy()
        tied[rows] = t[begins][runs]
        samples = samples._replace(t=tied)
    return samples


def _shows_an_order(y: np.ndarray, runs: np.ndarray) -> bool:
    """Whether blocks of 2, 4, 8… values in a run differ more than chance allows. Ranks ignore outliers."""

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(runs, values) / sizes)[runs]

    sizes = np.bincount(runs)
    ranks = centred(np.searchsorted(np.sort(y), y).astype(float))
    variances = np.bincount(runs, ranks**2) / (sizes - 1).clip(1)
    ranks /= np.sqrt(np.where(variances > 0, variances, np.inf))[runs]
    places = np.arange(len(y)) - np.searchsorted(runs, runs)
    # Without an order, the square of a block's sum has this mean, and about twice its square for a variance.
    for length in 2 ** np.arange(1, int(np.log2(sizes.max()))):
        blocks = (places % length == 0).cumsum() - 1
        counts, of_runs = np.bincount(blocks), runs[places % length == 0]
        expected = counts * (1 - counts / sizes[of_runs]) * (variances[of_runs] > 0)
        if (np.bincount(blocks, ranks) ** 2 - expected).sum() > SIGNIFICANT * np.sqrt(2 * expected @ expected):
            return True
    return False
