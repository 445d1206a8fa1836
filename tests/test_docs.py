"""Every example in the README and the manual runs, and prints or writes what its `output` blocks show."""

import re
import shlex
import shutil
from decimal import Decimal
from pathlib import Path

import jax
import pytest
from typer.testing import CliRunner

from experiments.pictures import code_of
from gcvax.cli.main import app
from tests.processes import shell

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)}
LONGEST = ("example-counts.md", "example-gp.md", "example-layer.md", "example-tuning.md")
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def shows(shown, line):
    """Whether the words are the same, and each number rounds to the one shown, or a fraction nearly so."""

    def agrees(ours, theirs):
        last_digit = 10.0 ** Decimal(ours).as_tuple().exponent
        return abs(float(ours) - float(theirs)) <= last_digit * (1.01 if "." in ours else 0.5)

    same_words = NUMBER.sub("#", shown).split() == NUMBER.sub("#", line).split()
    return same_words and all(map(agrees, NUMBER.findall(shown), NUMBER.findall(line)))


def test_only_rounding_is_forgiven():
    assert shows("noise 0.26, 11 samples", "noise  0.2551, 11 samples")
    assert not shows("noise 0.26, 11 samples", "noise 0.28, 11 samples")
    assert not shows("noise 0.26, 11 samples", "noise 0.26, 12 samples")
    assert not shows("noise 0.26, 11 samples", "noise 0.26, 11 rows")


def test_the_study_is_shown_as_it_is_run():
    for _, code in code_of(ROOT / "docs/studies.md", "py|toml"):
        assert any(path.read_text().endswith(code) for path in ROOT.glob("examples/horizons.*"))


def run_command(line):
    if line.startswith("gcvax") and ">" not in line:
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0
    else:
        result = shell(line)
        assert result.returncode == 0
    return result.stdout + result.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Outliers pull the fit")  # the motion example shows that failure
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.exhaustive] * (page in LONGEST)) for page in PAGES]
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names, printed = {}, ""
    try:
        for language, code in code_of(PAGES[page], "python|sh|output"):
            if language == "python":
                exec(compile(code, page, "exec"), names)
                printed += capsys.readouterr().out
            elif language == "sh":
                printed += "".join(map(run_command, code.splitlines()))
            else:
                written = [file.read_text("utf-8") for file in tmp_path.rglob("*.csv")]
                lines = "\n".join([printed, *written]).splitlines()
                for shown in code.splitlines():
                    assert any(shows(shown, line) for line in lines), f"{shown!r} is not in:\n{printed}"
    finally:
        jax.config.update("jax_enable_x64", False)
