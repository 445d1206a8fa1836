"""Work that is timed in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMAND = Path(sys.executable).with_name("gcvax")
TIMED = """
import time, warnings, jax, numpy as np, gcvax
from scipy.signal import lfilter
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
{setup}
for work in {works!r}:
    began = time.perf_counter()
    exec(work)
    print(time.perf_counter() - began)
"""


def output_of(*arguments: object, **variables: str) -> str:
    """Of Python, without any cache of compilations that the caller has set up."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"} | variables
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True, text=True).stdout


def seconds(setup: str, *works: str) -> list[float]:
    """What each of these pieces of code takes, one after the other, once the imports and the setup are done."""
    return list(map(float, output_of("-c", TIMED.format(setup=setup, works=works)).split()))
