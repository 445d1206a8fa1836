"""Commands as whole processes, with the cache that a first run has left."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from experiments.benchmark.cases import wave
from experiments.benchmark.processes import COMMAND, output_of
from experiments.benchmark.timing import Row, alone, cost, figure, peak_gigabytes, race

STREAMED = 200_000  # rows


def _command(folder: str, *arguments: object) -> Callable:
    return partial(output_of, COMMAND, *arguments, XDG_CACHE_HOME=folder)


def files() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "in.csv")
        for name, rows in (("denoise", 300), ("smooth", 10_000)):
            np.savetxt(path, np.transpose(wave(rows)[:2]), delimiter=",")
            cold, times = race(_command(folder, name, path), partial(output_of, "-c", "import jax"), rounds=2)
            yield cost(f"`gcvax {name}`, {rows:,} rows", "`import jax`", *times, cold)
        dated = pd.Series(wave(10**6)[1].round(4), pd.date_range("2024", periods=10**6, freq="s"))
        dated.to_csv(path, index_label="when", header=["y"])
        cold, (warm,) = race(_command(folder, "smooth", path, "--output", f"{folder}/out.csv"), rounds=1)
        yield alone("`gcvax smooth --output`, 1,000,000 dated rows", warm, cold)


def streams() -> Iterator[Row]:
    k = np.arange(STREAMED)
    values = np.sin(k / 300) + lfilter([0.1], [1, -0.7], np.random.default_rng(0).normal(size=len(k)))
    with TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "in.csv"), np.column_stack([k, values]), "%d,%.4f")
        smooth = _command(folder, "smooth", path, "--output", f"{folder}/out.csv")
        for options in ((), ("--no-correlation",)):
            cold, times = race(_command(folder, "stream", path, *options), smooth, rounds=1)
            yield cost(f"`{' '.join(['gcvax stream', *options])}`, {STREAMED:,} rows", "`gcvax smooth`", *times, cold)
        if sys.platform == "linux":
            code = f"import os, sys; os.environ['XDG_CACHE_HOME'] = r'{folder}'; from gcvax.cli.main import app; "
            code += f"sys.stdout = open(os.devnull, 'w'); app(['stream', r'{path}'], standalone_mode=False); "
            code += "sys.stdout = sys.__stdout__"
            yield figure(f"peak memory, `gcvax stream` of {STREAMED:,} rows", peak_gigabytes(code), "GB")
