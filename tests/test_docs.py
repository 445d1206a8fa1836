"""Every example in the README and the manual, page by page."""

import re
import shlex
from pathlib import Path

import jax
import pandas as pd
import pytest
from typer.testing import CliRunner

from gcvax.cli.main import app
from tests.oracles import drifting, wave
from tests.processes import shell

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(dict(zip("ty", wave(100), strict=True))).to_csv("data.csv", index=False)
    pd.DataFrame(dict(zip("uy", drifting(500), strict=False))).to_csv("record.csv", index=False)
    names = {}
    try:
        for language, code in EXAMPLES[page]:
            if language == "python":
                exec(compile(code, page, "exec"), names)
                continue
            for line in code.splitlines():
                if line.startswith("gcvax"):
                    assert CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False).exit_code == 0
                else:
                    assert shell(line).returncode == 0
    finally:
        jax.config.update("jax_enable_x64", False)
