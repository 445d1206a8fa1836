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
