"""Every example in the README and the manual, page by page."""

import shlex
import shutil
from pathlib import Path

import jax
import pytest
from typer.testing import CliRunner

from experiments.pictures import code_of
from gcvax.cli.main import app
from tests.processes import shell

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Outliers pull the fit")  # the motion example shows that failure
@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    try:
        for language, code in code_of(PAGES[page]):
            if language == "python":
                exec(compile(code, page, "exec"), names)
                continue
            for line in code.splitlines():
                if line.startswith("gcvax") and ">" not in line:
                    assert CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False).exit_code == 0
                else:
                    assert shell(line).returncode == 0
    finally:
        jax.config.update("jax_enable_x64", False)
