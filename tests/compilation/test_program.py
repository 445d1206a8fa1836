"""Plain and tuned programs, what shares a compilation, and the programs that are kept on disk."""

import contextlib
import io
import time
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from gcvax import fusion
from gcvax.compilation import notice, program, store
from gcvax.numerics.cores import in_threads
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.core
def test_small_work_starts_plain_and_is_tuned_once_it_repeats():
    says_plain = program.Program(lambda x: x * program.is_plain(), plain_seconds=lambda x: x.size / 20)
    assert [says_plain(np.ones(3))[0] for _ in range(4)] == [1, 1, 0, 0]
    assert says_plain(np.ones(30))[0] == 0
    assert jax.jit(says_plain)(np.ones(4))[0] == 0


def test_a_job_counts_once_however_many_calls_and_threads_it_has():
    says_plain = program.Program(lambda x: x * program.is_plain(), plain_seconds=lambda x: x.size / 20)

    def forms_in(kind, seconds):
        with program.job((says_plain, kind), seconds):
            return {int(x[0]) for x in in_threads(says_plain, [np.ones(3)] * 5)}

    assert [forms_in("short", 0.1) for _ in range(3)] == [{1}, {1}, {0}]
    assert [forms_in("long at first", seconds) for seconds in (9, 0.1)] == [{0}, {0}]


def test_a_minor_program_stays_plain():
    says_plain = program.Program(lambda x: x * program.is_plain(), plain_seconds=lambda x: x.size / 20, is_minor=True)
    assert [says_plain(np.ones(size))[0] for size in (3, 3, 3, 3, 30)] == [1, 1, 1, 1, 0]


def test_both_forms_give_the_dense_answer(monkeypatch):
    fields, y = random_fields(0, samples=11, states=2, outputs=1, diffuse=True)
    model, expected, fused = gcvax.Model(**fields), dense(fields, y, 0.7), []
    monkeypatch.setattr(program, "_calls", defaultdict(float))
    monkeypatch.setattr(fusion, "scan", lambda *a, scan=fusion.scan, **k: fused.append(True) or scan(*a, **k))
    took_the_fast_path = []
    for _ in range(program.PLAIN_CALLS + 1):
        for function, figure in ((gcvax.score, "gcv"), (gcvax.smooth, "cov")):
            fused.clear()
            close(getattr(function(model, y, 0.7), figure), getattr(expected, figure))
            took_the_fast_path.append(bool(fused))
    assert took_the_fast_path == [False] * 2 * program.PLAIN_CALLS + [True] * 2


def test_similar_lengths_share_a_compilation(compilations):
    for samples in (9, 14, 23):
        fields, y = random_fields(samples, samples=samples, states=1, outputs=3)
        fields["transition"] /= 3
        model, expected = gcvax.Model(**fields), dense(fields, y, 0.7)
        close(gcvax.filter(model, y, 0.7).log_likelihood[-1], expected.log_likelihood)
        close(gcvax.score(model, y, np.full(9, 0.7)).dof, np.full(9, expected.dof))
        close(gcvax.disturbances(model, y, 0.7).process, expected.process)
    assert compilations == ["_filter", "_score", "_disturbances"]


def test_a_model_that_would_overflow_in_the_padding():
    fields, y = random_fields(1, samples=4, states=1, outputs=1)
    fields["transition"][:] = 8.0
    close(gcvax.smooth(gcvax.Model(**fields), y, 1.0).mean, dense(fields, y, 1.0).mean, 1e-8)


def test_another_build_of_the_same_shapes_shares_the_filter(compilations):
    def written_out(variances):
        transition, Q = np.diag([1.0, -1.0]), jnp.diag(variances[1:])
        return gcvax.Model(transition, np.ones(2), Q, diffuse=True), variances[0]

    def by_name(variances):
        return gcvax.Model.trend(variances[1]) + gcvax.Model.season(2, variances[2]), variances[0]

    y = gcvax.simulate(jax.random.key(0), *by_name(np.array([1, 0.3, 0.3])), 120)[1]
    settings = {"criterion": "log_likelihood", "grid": 0}
    first = gcvax.tune(written_out, gcvax.Positive(np.ones(3)), y, **settings)
    compilations.clear()
    close(gcvax.tune(by_name, gcvax.Positive(np.ones(3)), y, **settings).params, first.params, 1e-6)
    gcvax.tune(by_name, gcvax.Positive(np.ones(3)), y[:-3], **settings)
    assert "built_at" in compilations
    assert "_sums_and_pullback" not in compilations


def doubled(x):
    return {"twice": 2 * x}


@pytest.fixture
def new_run(monkeypatch, tmp_path):
    """Calls a kept program as a new process would."""
    monkeypatch.setattr(store, "_folders", [tmp_path])

    def run(size=3):
        assert program.Program(doubled, is_kept=True)(np.ones(size))["twice"].tolist() == [2] * size

    return run


@pytest.mark.core
def test_a_kept_program_is_not_traced_again(new_run, compilations):
    new_run(), new_run(), new_run(4), new_run(4)
    assert len(compilations) == 2


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:-200] + b"?" + x[-199:]])
def test_a_damaged_program_is_compiled_again(new_run, compilations, tmp_path, damage):
    new_run()
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    new_run(), new_run()
    assert len(compilations) == 2


def test_a_program_that_fails_when_it_is_run_is_compiled_again(new_run, compilations, monkeypatch):
    new_run()
    monkeypatch.setattr(store, "_read", lambda *_: lambda x: 1 / 0)
    new_run()
    assert len(compilations) == 2


@pytest.mark.core
def test_a_program_is_kept_whole_though_jax_has_it_in_its_own_cache(new_run, compilations):
    least_seconds = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    program.Program(doubled)(np.ones(5))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    new_run(5), new_run(5)
    assert len(compilations) == 2


def test_a_program_of_another_version_is_not_used(new_run, compilations, monkeypatch):
    new_run()
    monkeypatch.setattr(store, "_surroundings", lambda: b"another")
    new_run()
    assert len(compilations) == 2


def test_a_full_or_read_only_disk_costs_only_time(new_run, compilations, monkeypatch):
    def refuse(path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(store, "atomically", refuse)
    new_run(), new_run()
    assert len(compilations) == 2


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_is_explained_on_a_terminal_alone(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(notice, "PATIENCE", 0.01)
    with contextlib.redirect_stderr(screen):
        program.Program(lambda x: time.sleep(0.3) or x)(1.0)
    assert (notice.TEXT in screen.getvalue()) == is_terminal
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip()


@pytest.mark.core
def test_a_function_that_closes_over_a_traced_value():
    def cube(x):
        return program.Program(lambda scale: scale * x**3)(1.0)

    assert jax.hessian(cube)(2.0) == 12
