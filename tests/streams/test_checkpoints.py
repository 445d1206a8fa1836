import json
import os
import pickle
import zipfile
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gcvax
from gcvax.streams import archive, schema, stream_state
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("plain")
STORED = Path(__file__).parents[1] / "checkpoints"
K = np.arange(60.0)
U, Y = np.cos(K**2), np.sin(K / 5) + 0.5 * np.cos((K - 1) ** 2)
DATES = np.datetime64("2024-01-01") + K.astype("m8[h]")
# What each stored file was fed: the first 20 of these samples.
STREAMS = {
    "spline": (lambda: gcvax.OnlineSpline(lag=2, time_unit="h", correlation=False), DATES),
    "spline-order-3": (lambda: gcvax.OnlineSpline(3, gammas=[0.1, 10, 1e3], forgetting=0.99), K),
    "fir": (lambda: gcvax.OnlineFIR(2), U),
    "arx": (lambda: gcvax.OnlineARX(1, 1, lag=40), U),
}


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.core
def test_a_file_of_each_format_version_resumes(name, tmp_path):
    create, x = STREAMS[name]
    unbroken, resumed = create(), gcvax.load(STORED / f"v1-{name}.gcvax")
    unbroken.update(x[:20], Y[:20])
    expected = unbroken.update(x[20:], Y[20:])
    close(resumed.update(x[20:], Y[20:]).mean, expected.mean, 1e-7)
    resumed.save(tmp_path / "again")
    again = gcvax.load(tmp_path / "again")
    assert repr(again) == repr(resumed) and again.count == 60
    np.testing.assert_array_equal(again.lagged, resumed.lagged)


def test_a_file_of_version_2_resumes_with_its_gate_and_its_row_on_trial():
    unbroken, resumed = gcvax.OnlineSpline(robust=True, correlation=False), gcvax.load(STORED / "v2-spline.gcvax")
    unbroken.update(K[:20], np.where(K == 15, -9999, Y)[:20])
    assert (resumed.count, resumed.time) == (21, 9e8)
    close(resumed.before.update(K[20:], Y[20:]).mean, unbroken.update(K[20:], Y[20:]).mean, 1e-7)


def test_a_file_of_version_3_resumes_with_its_noise():
    unbroken, resumed = gcvax.OnlineSpline(lag=2, correlation=True), gcvax.load(STORED / "v3-spline.gcvax")
    unbroken.update(K[:20], Y[:20])
    close(resumed.update(K[20:], Y[20:]).mean, unbroken.update(K[20:], Y[20:]).mean, 1e-7)
    close(resumed.lagged, unbroken.lagged, 1e-7)


@pytest.mark.parametrize("version", [3, 4])
def test_a_file_of_order_1_resumes_whatever_trends_its_noise_filters_have(version, tmp_path):
    gcvax.load(STORED / f"v{version}-spline-order-1.gcvax").save(tmp_path / "again")
    resumed, unbroken = gcvax.load(tmp_path / "again"), gcvax.OnlineSpline(1)
    unbroken.update(K[:40], Y[:40])
    close(resumed.update(K[40:], Y[40:]).mean, unbroken.update(K[40:], Y[40:]).mean, 1e-7)


@pytest.mark.parametrize("name", ["v1-arx", "v2-spline", "v3-spline"])
def test_a_stream_can_be_pickled(name):
    live = gcvax.load(STORED / f"{name}.gcvax")
    twin = pickle.loads(pickle.dumps(live))
    x = U[30:] if name == "v1-arx" else 1e9 + K[30:]
    np.testing.assert_array_equal(twin.update(x, Y[30:]).mean, live.update(x, Y[30:]).mean)
    assert twin.notes == live.notes and (twin.before is None) == (live.before is None)


def test_a_save_removes_what_a_killed_one_left_long_ago(tmp_path):
    old, young = tmp_path / ".state.0123abcd.tmp", tmp_path / ".state.4567abcd.tmp"
    old.touch(), young.touch()
    os.utime(old, (0, 0))
    gcvax.OnlineSpline().save(tmp_path / "state")
    assert young.exists() and not old.exists()


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path, live = tmp_path / "state", gcvax.OnlineSpline()
    live.save(path)
    live.update(0, 1)
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        live.save(path)
    assert gcvax.load(path).count == 0 and list(tmp_path.iterdir()) == [path]


def with_header(path, change):
    with zipfile.ZipFile(STORED / "v1-spline.gcvax") as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, json.dumps(json.loads(data) | change) if name == "header.json" else data)
    return path


def test_foreign_truncated_and_newer_files(tmp_path):
    np.savez(tmp_path / "foreign.npz", x=1)
    (tmp_path / "cut").write_bytes((STORED / "v1-spline.gcvax").read_bytes()[:5000])
    with_header(tmp_path / "newer", {"version": archive.VERSION + 1})
    for name, message in [("foreign.npz", "not a gcvax checkpoint"), ("cut", "truncated"), ("newer", "Upgrade gcvax")]:
        with pytest.raises(ValueError, match=message):
            gcvax.load(tmp_path / name)


@settings(max_examples=100)
@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_damaged_byte_is_refused_or_harmless(tmp_path_factory, place, flip):
    path, data = tmp_path_factory.getbasetemp() / "damaged", bytearray((STORED / "v1-fir.gcvax").read_bytes())
    data[int(place * len(data))] ^= flip
    path.write_bytes(data)
    with suppress(ValueError):
        np.testing.assert_equal(*(schema.arrays_of(gcvax.load(x)._progress) for x in (path, STORED / "v1-fir.gcvax")))


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["order", "lag", "clock", "recent"]), inner)
    ),
    max_leaves=3,
)


@settings(max_examples=60)
@given(key=st.sampled_from(["format", "kind", "notes", "shapes"]), value=JSON)
def test_a_malformed_header_is_refused(tmp_path_factory, key, value):
    with pytest.raises(ValueError, match="damaged"):
        gcvax.load(with_header(tmp_path_factory.getbasetemp() / "malformed", {key: value}))


@pytest.mark.parametrize("name", STREAMS)
def test_the_schema_holds_every_saved_array_and_every_leaf_of_the_filters(name):
    progress, (_, stored) = gcvax.load(STORED / f"v1-{name}.gcvax")._progress, archive.read(STORED / f"v1-{name}.gcvax")
    np.testing.assert_equal(schema.arrays_of(progress), stored)
    assert len(schema.FILTERS) == len(jax.tree.leaves(progress.filters.grid.state))


def test_a_resumed_stream_leaves_the_plain_program_at_the_same_row(monkeypatch):
    monkeypatch.setattr(stream_state, "PLAIN_ROWS", 40)
    unbroken = gcvax.OnlineARX(1, 1)
    unbroken.update(U[:35], Y[:35])
    resumed = pickle.loads(pickle.dumps(unbroken))
    np.testing.assert_array_equal(resumed.update(U[35:], Y[35:]).mean, unbroken.update(U[35:], Y[35:]).mean)
