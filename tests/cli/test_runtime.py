import os

import pytest

from gcvax.cli import runtime
from tests.processes import python


@pytest.mark.parametrize(("mode", "kept"), [(0o755, ["code"]), (0o777, [])])
def test_the_cache_is_its_owners_alone(tmp_path, mode, kept):
    runtime.make_private(folder := tmp_path / "cache" / "gcvax")
    assert folder.stat().st_mode & 0o777 == 0o700
    (folder / "code").touch()
    folder.chmod(mode)
    runtime.make_private(folder)
    assert folder.stat().st_mode & 0o777 == 0o700 and os.listdir(folder) == kept


def test_another_users_cache_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(PermissionError):
        runtime.make_private(tmp_path)


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for used in range(5):
        (tmp_path / str(used)).write_bytes(bytes(100))
        os.utime(tmp_path / str(used), (used, 0))
    runtime.trim(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["3", "4"]


@pytest.mark.parametrize(("chosen", "platforms"), [("", "cpu"), ("cuda,cpu", "cuda,cpu")])
def test_a_command_starts_no_gpu_unless_asked(chosen, platforms):
    code = "import os, jax; from gcvax.cli import main, runtime; runtime.stay_on_the_cpu(); "
    code += "print(jax.config.jax_platforms, os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    assert python(code, JAX_PLATFORMS=chosen).split() == [platforms, "false"]


def test_a_cache_that_stays_open_to_others_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "_is_open_to_others", lambda folder: True)
    with pytest.raises(PermissionError, match="cannot be made private"):
        runtime.make_private(tmp_path / "cache")


def test_a_stream_with_no_home_no_console_and_a_code_page(tmp_path):
    """Its date stands beside the parts of it."""
    rows = "".join(f"2010-01-{day:02},{day % 3},2010,1,{day}\n" for day in range(1, 9))
    (tmp_path / "in.csv").write_text("日付,温度,year,month,day\n" + rows, "utf-8")
    code = f"""
import os, pwd, sys
from gcvax.cli.main import main
os.chdir({str(tmp_path)!r})
for name in ("HOME", "XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"):
    os.environ.pop(name, None)
pwd.getpwuid = {{}}.__getitem__
sys.stderr = None
for command in ("stream --no-correlation", "smooth --output -"):
    sys.argv[1:] = [*command.split(), "in.csv", "--value", "温度"]
    try:
        main()
    except SystemExit as end:
        assert not end.code
"""
    lines = python(code, PYTHONIOENCODING="cp1252").splitlines()
    assert len(lines) == 18 and lines[8].startswith("2010-01-08,") and "温度_fit" in lines[9]
    assert os.listdir(tmp_path) == ["in.csv"]
