"""`denoise`, told nothing, on many unlike problems, against the best tuning by hand with the truth in view."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Array
from matplotlib.figure import Figure
from pydantic import NonNegativeInt, PositiveInt
from rich.progress import track

import gcvax
from experiments.common import BLUE, GREY, STYLE
from experiments.field_records import KINDS, Answer
from experiments.problems import Problem, least_error, problems

LOST = 1.5  # times the least error by hand


def run(
    key: Array,
    *,
    seed: int,
    runs: PositiveInt,  # each has its own seed, counted from `seed`
    only: str = "",  # a regular expression that a problem's name must hold
    field_runs: NonNegativeInt = 0,  # of each kind of record from the field
) -> dict:
    plt.style.use(STYLE)
    drawn = [problem for number in range(runs) for problem in problems(seed + number)]
    chosen = [problem for problem in drawn if re.search(only, _name(problem))]
    if not chosen:
        raise ValueError(f'only: no problem has {only!r} in its name. One is named "{_name(drawn[0])}".')
    outcomes = pd.DataFrame([_outcome(problem) for problem in track(chosen, "problems")])
    lost = outcomes[outcomes["ratio"] > LOST].sort_values("ratio", ascending=False)
    summary = {
        "all": _figures(outcomes),
        **{
            key: {name: _figures(group) for name, group in outcomes.groupby(key)}
            for key in ("signal", "noise", "length")
        },
        "lost": lost[["name", "ratio", "doubted"]].to_dict("records"),
        "field": {name: _figures(_of_a_kind(name, seed, field_runs)) for name in KINDS if field_runs},
    }
    return summary | {"survey": _figure(outcomes)}


def _name(problem: Problem) -> str:
    return (
        f"{problem.signal}, {problem.noise}, {len(problem.y)} samples, signal {problem.signal_to_noise:g} times noise"
    )


def _outcome(problem: Problem) -> dict:
    t = np.arange(float(len(problem.y)))
    with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
        fit, least = gcvax.denoise(t, problem.y), least_error(problem)
    return {
        "name": _name(problem),
        "signal": problem.signal,
        "noise": problem.noise,
        "length": "up to 100 samples" if len(t) <= 100 else "longer",
        **_judged(Answer(problem.y, problem.truth, fit(t), fit.std(t), bool(fit.doubts), least)),
    }


def _of_a_kind(name: str, seed: int, runs: int) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
        return pd.DataFrame([_judged(KINDS[name](np.random.default_rng([seed, k]))) for k in track(range(runs), name)])


def _judged(answer: Answer) -> dict:
    miss = answer.estimate - answer.truth
    return {
        "ratio": np.sqrt(np.mean(miss**2)) / answer.by_hand,
        "is_worse_than_data": miss @ miss > np.sum((answer.y - answer.truth) ** 2),
        "covered": np.mean(abs(miss) < 1.96 * answer.std),
        "doubted": answer.is_doubted,
    }


def _figures(outcomes: pd.DataFrame) -> dict:
    ratios = outcomes["ratio"]
    return {
        "problems": len(outcomes),
        "typical": np.exp(np.log(ratios).mean()),
        "over_1.5": (ratios > LOST).mean(),
        "over_3": (ratios > 3).mean(),
        "over_3_undoubted": ((ratios > 3) & ~outcomes["doubted"]).mean(),
        "worse_than_data": outcomes["is_worse_than_data"].mean(),
        "covering_under_70": (outcomes["covered"] < 0.7).mean(),
        "doubted": outcomes["doubted"].mean(),
    }


def _figure(outcomes: pd.DataFrame) -> Figure:
    figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), sharex=True)
    for axes, key in zip(panels, ("signal", "noise"), strict=True):
        axes.axvline(1, color=GREY)
        axes.plot(outcomes["ratio"], outcomes[key], "o", color=BLUE, alpha=0.4, markersize=4)
        axes.set(xscale="log", xlabel="error, over the least by hand", title=f"by {key}")
    return figure
