"""Plants with several outputs, against SciPy's simulation of the true one."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import dlsim, lfilter
from typer.testing import CliRunner

import gcvax
from gcvax.cli.main import app
from gcvax.identification.plant_order import Record, start_for

A = np.array([[0.7, 0.5, 0], [-0.5, 0.7, 0], [0, 0, 0.4]])
TRUE = A, np.array([[1.0, 0], [0, 0.5], [1, -1]]), np.array([[1.0, 0, 1], [0, 1, -0.5]]), np.diag([0.5, 0]), 1
U, WHITE = np.random.default_rng(0).normal(size=(2, 500, 2))
CLEAN = dlsim(TRUE, U)[1]
Y = CLEAN + 0.1 * lfilter([1], [1, -0.9], WHITE, axis=0)
OF_U, OF_Y = np.array([1e-4, 1e3]), np.array([1e7, 1e-2])
pytestmark = pytest.mark.usefixtures("float64", "optimised")


def rms(values):
    return np.sqrt(np.nanmean(values**2))


@pytest.fixture(scope="module")
def plant():
    """In odd units, about an operating point, and with gaps."""
    y = np.where(np.random.default_rng(1).uniform(size=Y.shape) < 0.1, np.nan, Y)
    y[200:260, 0] = np.nan
    return gcvax.identify_state_space((U + 40) * OF_U, (y - 7) * OF_Y)


def test_it_finds_the_plant(plant):
    assert plant.order == 3 and not plant.doubts
    np.testing.assert_allclose(np.sort_complex(plant.poles), np.sort_complex(np.linalg.eigvals(A)), atol=0.02)
    simulated = plant.predict((U + 40) * OF_U)
    assert rms(simulated / OF_Y + 7 - CLEAN) < 0.08
    exported = dlsim(plant.to_scipy(), (U + 40) * OF_U - plant.input_offset)[1] + plant.output_offset
    np.testing.assert_allclose(exported, simulated)
    gain = TRUE[2] @ np.linalg.solve(np.eye(3) - A, TRUE[1]) + TRUE[3]
    np.testing.assert_allclose(plant.to_frame().iloc[-1] * np.outer(OF_U, 1 / OF_Y).ravel(), gain.T.ravel(), atol=0.1)


@pytest.mark.slow
def test_its_noise_model_predicts_down_to_the_white_noise(plant):
    u, y = (U + 40) * OF_U, (Y - 7) * OF_Y
    misses = y - plant.predict(u, y)
    assert rms(misses[20:] / OF_Y) < 1.05 * rms(0.1 * WHITE[20:])
    filtered = gcvax.filter(plant.model(u), y, 1.0)
    np.testing.assert_allclose(filtered.innovation / OF_Y, misses / OF_Y, atol=1e-9)
    assert rms(filtered.standardised) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(plant.predict(u, y[:300])[:301], (y - misses)[:301])


def test_a_record_without_noise_gives_the_plant_itself():
    found = start_for(Record(U, CLEAN, False), None)
    assert len(found.A) == 3
    np.testing.assert_allclose(found.simulated(U), CLEAN, atol=1e-6)


@pytest.mark.parametrize(("pole", "gain", "kind"), [(1.02, 1.0, "unstable"), (0.5, 0.0, "poor_fit")])
def test_a_model_that_cannot_be_trusted_is_doubted(pole, gain, kind):
    y = lfilter([0, gain], [1, -pole], U[:200, 0]) + WHITE[:200, 0]
    with pytest.warns(gcvax.DoubtfulFitWarning):
        found = gcvax.identify_state_space(U[:200, 0], y, order=1)
    assert kind in [doubt.kind for doubt in found.doubts] and found.predict(U[:5, 0]).shape == (5,)


@pytest.mark.parametrize(
    ("u", "y", "order", "message"),
    [
        (U[:, [0, 0]], Y, "auto", "Input 1.* only follows"),
        (U * [0, 1], Y, "auto", "Input 0.* never changes"),
        (U, Y * [1, np.nan], "auto", "Output 1.* only 0 values"),
        (U, Y[:-1], "auto", "a row for each"),
        (U[:60], Y[:60], 30, "lower the order"),
        (U, Y, "many", "whole number"),
    ],
)
def test_a_record_that_cannot_serve_is_refused(u, y, order, message):
    with pytest.raises(ValueError, match=message):
        gcvax.identify_state_space(u, y, order)


def test_the_command(tmp_path):
    table = pd.DataFrame(np.hstack([Y, U]), columns=["y1", "y2", "u1", "u2"])
    pd.concat([table, table[:125]]).to_csv(tmp_path / "plant.csv", index=False)
    words = ["identify", str(tmp_path / "plant.csv"), "--kind", "state-space", "--validation", "0.2", "--json"]
    summary = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    assert (summary["inputs"], summary["outputs"], summary["order"]) == (["u1", "u2"], ["y1", "y2"], 3)
    assert min(summary["validation_fit"]) > 70
