import os
import subprocess
import sys
from pathlib import Path


def python(code, **variables):
    """Run code in a new process, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | variables, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def shell(command):
    """Run a command with this environment's programs first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(command, shell=True, capture_output=True, text=True, env=os.environ | {"PATH": path})
