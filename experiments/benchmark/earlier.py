"""Work that has no peer, beside release 0.1.0. Each side runs in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from experiments.benchmark.timing import Row, beside, cost, figure, peak_gigabytes, race, skipped

RELEASE, COMMIT, ROOT = "0.1.0", "10f5932", Path(__file__).parents[2]
TIMED = """
import time, warnings, numpy as np, gcvax
from scipy.signal import lfilter
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
t, u = np.sort(rng.uniform(size=400)), rng.normal(size=500)
y = np.exp(np.sin(8 * t)) + 0.3 * rng.normal(size=400)
z = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + rng.normal(size=500)
sensor = np.loadtxt("{root}/examples/sensor.csv", delimiter=",", skiprows=1).T
{setup}
for _ in range({calls}):
    start = time.perf_counter()
    {work}
    print(time.perf_counter() - start)
"""


def output_of(source: Path, *arguments: object, **variables: str) -> str:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(source / "src"), **variables}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True, text=True).stdout


def seconds(source: Path, work: str, calls: int = 1, setup: str = "") -> list[float]:
    code = TIMED.format(work=work, calls=calls, setup=setup, root=ROOT.as_posix())
    return list(map(float, output_of(source, "-c", code).split()))


@contextmanager
def source_of(commit: str) -> Iterator[Path | None]:
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, capture_output=True)
    with TemporaryDirectory() as folder:
        if not archive.returncode:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        yield None if archive.returncode else Path(folder)


def streams() -> Iterator[Row]:
    return _beside_the_release(_streams)


def records() -> Iterator[Row]:
    return _beside_the_release(_records)


def _beside_the_release(rows: Callable[[tuple[Path, Path], str], Iterator[Row]]) -> Iterator[Row]:
    with source_of(COMMIT) as folder:
        yield from [skipped(RELEASE, "its commit is absent")] if folder is None else rows((ROOT, folder), RELEASE)


def _streams(sides: tuple[Path, Path], peer: str) -> Iterator[Row]:
    work = "live = globals().get('live') or gcvax.OnlineSpline(); live.update(live.count, rng.normal())"
    times = np.min([[np.median(seconds(side, work, 2000)[500:]) for side in sides] for _ in range(2)], 0)
    yield cost("`OnlineSpline.update`, one sample", peer, *times)
    folder, k = sides[1], np.arange(10**6)
    values = np.sin(k / 300) + lfilter([0.1], [1, -0.7], np.random.default_rng(0).normal(size=len(k)))
    for rows in (200_000, len(k)):
        np.savetxt(folder / f"{rows}.csv", np.column_stack([k, values])[:rows], "%d,%.4f")

    def replay(side: Path, *options: str) -> None:
        output_of(side, "-m", "gcvax", "stream", folder / "200000.csv", *options, XDG_CACHE_HOME=str(folder))

    cold, (ours, theirs, lagged) = race(
        *(partial(replay, side) for side in sides), partial(replay, ROOT, "--lag", "10"), rounds=1
    )
    yield cost("`gcvax stream`, 200,000 rows, whole process", peer, ours, theirs, cold)
    yield cost("the same with `--lag 10`", "without it", lagged, ours)
    for rows in (200_000, len(k)):
        code = "import os, sys; from gcvax.cli.main import app; sys.stdout = open(os.devnull, 'w'); "
        code += f"app(['stream', r'{folder}/{rows}.csv'], standalone_mode=False); sys.stdout = sys.__stdout__"
        if sys.platform == "linux":
            yield figure(f"peak memory, `gcvax stream` of {rows:,} rows", peak_gigabytes(code), "GB")


def _records(sides: tuple[Path, Path], peer: str) -> Iterator[Row]:
    folder = sides[1]
    (cold, *warm), (_, *before) = (seconds(side, "gcvax.identify_fir(u, z)", 4) for side in sides)
    yield beside("`identify_fir`, 500 samples", peer, min(warm), min(before), cold)

    values = np.sin(np.arange(10**6) / 3e4) + 0.3 * np.random.default_rng(0).normal(size=10**6)
    pd.Series(values.round(4), pd.date_range("2024", periods=10**6, freq="s")).to_csv(
        f"{folder}/in.csv", index_label="when", header=["y"]
    )
    command = "-m", "gcvax", "smooth", f"{folder}/in.csv", "--output", f"{folder}/out.csv"
    cold, times = race(
        *(lambda side=side: output_of(side, *command, XDG_CACHE_HOME=str(folder)) for side in sides), rounds=2
    )
    yield beside("`gcvax smooth --output`, 1,000,000 dated rows, whole process", peer, *times, cold)
