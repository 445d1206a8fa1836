"""python -m experiments.benchmark [--device gpu] [--output DIR] [GROUP]..."""

import os
import platform
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import jax
import matplotlib.pyplot as plt
import numpy as np
import typer
from matplotlib.figure import Figure

import gcvax
from experiments.benchmark import cases, commands, counts, first, likelihoods, nonlinear, recursive, structural
from experiments.benchmark.cases import general, wave
from experiments.benchmark.timing import Row, race
from experiments.common import STYLE
from gcvax.runs.devices import device_named, working_on
from gcvax.runs.environment import environment

GROUPS = {
    group.__name__: group
    for group in (
        *(first.first_tuning, first.co2, first.arima, first.first_calls, commands.files, commands.streams),
        *(cases.splines, cases.many, cases.denoising, cases.shapes, cases.single_updates, cases.online),
        *(structural.seasons, structural.tuning, structural.diffuse, cases.scores, cases.filters),
        *(likelihoods.outputs, likelihoods.matern, nonlinear.nonlinear, counts.counts, recursive.recursive),
        *(cases.identification, cases.memory),
    )
}


# The others time an estimator or a whole process, and run on the CPU whatever the device.
ON_THE_DEVICE = ("seasons", "tuning", "diffuse", "scores", "filters", "outputs", "matern", "nonlinear", "recursive")


def scaling() -> Figure:
    jax.clear_caches()  # the rows have compiled some of these sizes
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
    lengths, sizes = [10**k for k in range(3, 8)], [1, 2, 4, 8, 12, 16, 32, 64]
    times = [race(partial(gcvax.smoothing_spline, *wave(n)[:2]), rounds=4)[1][0] for n in lengths]
    left.loglog(lengths, times, "o-", label="smoothing_spline, tuning included")
    left.loglog(lengths, times[-1] * np.array(lengths) / lengths[-1], "k--", linewidth=1, label="proportional")
    left.set(xlabel="points", ylabel="seconds")
    for job in (gcvax.score, gcvax.smooth):
        runs = [race(partial(job, model, y[:2000], 1.0), rounds=3) for model, y in map(general, sizes)]
        (line,) = right.loglog(sizes, [warm for _, (warm,) in runs], "o-", label=job.__name__)
        right.loglog(
            sizes, [cold - warm for cold, (warm,) in runs], ":", color=line.get_color(), label="its compilation"
        )
    right.set(xlabel="states", ylabel="seconds for 2,000 samples")
    right.set_xticks(sizes, map(str, sizes))
    right.set_xticks([], minor=True)
    left.legend()
    right.legend()
    return figure


def main(
    groups: Annotated[
        list[str] | None, typer.Argument(help=f"Of {', '.join(GROUPS)} and scaling. By default all.")
    ] = None,
    device: Annotated[str, typer.Option(help="cpu, gpu or tpu.")] = "cpu",
    output: Path = Path("results/benchmark"),
) -> None:
    """Time gcvax beside its peers in float64, and write benchmark.md and scaling.png."""
    groups = groups or [*GROUPS, "scaling"]
    try:
        if unknown := set(groups) - {*GROUPS, "scaling"}:
            raise ValueError(f"There is no group {unknown.pop()!r}. See --help.")
        chosen = device_named(device)
    except ValueError as error:
        sys.exit(f"error: {error}")
    jax.config.update("jax_enable_x64", True)
    cpu = device_named("cpu")
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that it starts. This one has found its devices
    output.mkdir(parents=True, exist_ok=True)
    lines = []

    def add(cells: list[str] | Row) -> None:
        lines.append(f"| {' | '.join(cells)} |")
        print(lines[-1], flush=True)

    headings = [name.replace("_", " ") for name in Row._fields] + ["ran on"] * (chosen != cpu)
    add(headings)
    add(["---"] * len(headings))
    for name in filter(GROUPS.__contains__, groups):
        with working_on(place := chosen if name in ON_THE_DEVICE else cpu):
            for row in GROUPS[name]():
                add([*row, place.device_kind][: len(headings)])
    setting = ", ".join(f"{name} {value}" for name, value in environment(chosen, Path(__file__)).items())
    lines += ["", f"{setting}, {os.cpu_count()} cores, {platform.system()}."]
    (output / "benchmark.md").write_text("\n".join(lines) + "\n", "utf-8")
    if "scaling" in groups:
        with plt.rc_context(STYLE), working_on(cpu):
            scaling().savefig(output / "scaling.png")


typer.run(main)
