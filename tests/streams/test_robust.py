import numpy as np
import pytest

import gcvax
from tests.oracles import close

T = np.arange(600.0)
TRUTH, NOISE = np.sin(T / 30), 0.1 * np.random.default_rng(0).normal(size=600)


def test_a_wild_sample_draws_one_warning():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="Sample 101, -9999.*robust=True") as caught:
        gcvax.OnlineSpline().update(T, np.where(np.isin(T, [100, 400]), -9999, TRUTH + NOISE))
    assert len(caught) == 1


def test_wild_samples_count_as_missing_however_the_stream_is_cut_or_saved(tmp_path):
    is_wild = np.isin(T, [0, 5, 100, 200, 201, 202, 450])
    y = np.where(is_wild, np.where(T < 300, -9999, TRUTH + 1), TRUTH + NOISE)
    whole, live = gcvax.OnlineSpline(robust=True).update(T, y), gcvax.OnlineSpline(robust=True)
    close(whole.mean[12:], gcvax.OnlineSpline().update(T, np.where(is_wild, np.nan, y)).mean[12:])
    assert (whole.wild[12:] == is_wild[12:]).all()
    for part in np.split(np.arange(599), [1, 7, 101, 202]):
        live.update(T[part], y[part])
        live.save(tmp_path / "state")
        live = gcvax.load(tmp_path / "state")
    close(live.update(T[-1], y[-1]).mean, whole.mean[-1])


def test_a_modest_spike_among_the_first_samples_does_not_count_as_noise():
    live = gcvax.OnlineSpline(robust=True)
    found = live.update(T, TRUTH + NOISE + 30 * NOISE.std() * (T == 11))
    assert np.flatnonzero(found.wild).tolist() == [11] and live.noise_std < 1.1 * NOISE.std()


@pytest.mark.parametrize(
    "change", [30.0 + 0 * T, 2.0 + 0 * T, 2 * (T - 299), 30 * NOISE], ids=["step", "small", "ramp", "noise"]
)
def test_a_real_change_is_followed(change):
    y = TRUTH + NOISE + change * (T >= 300)
    found = gcvax.OnlineSpline(robust=True).update(T, y)
    assert (
        np.median(abs(found.mean[320:, 0] - y[320:])) < 0.1 + np.std(np.diff(change)) and found.wild[450:].mean() < 0.1
    )


def test_a_step_is_no_noise_and_does_not_reach_back():
    live, y = gcvax.OnlineSpline(robust=True, lag=20), TRUTH + NOISE + 30 * (T >= 300)
    live.update(T[:312], y[:312])
    assert (
        live.noise_std < 0.12
        and abs(live.value - 30 - TRUTH[311]) < 0.3
        and abs(live.lagged.mean[0] - TRUTH[291]) < 0.2
    )


def wild_among(y):
    return gcvax.OnlineSpline(robust=True, correlation=False).update(T, y).wild.sum()


def test_a_signal_that_outruns_the_filter_is_mostly_kept():
    """It does so gradually, and after a change that is no step the gate stays open."""
    assert wild_among(np.exp(-(((T - 300) / 20) ** 2)) + NOISE / 100) <= 5
    assert wild_among(np.exp(-(((T - 300) / 8) ** 2)) + NOISE / 30) <= 7


def test_the_steps_of_a_sensor_that_rounds_are_not_wild():
    assert wild_among(np.round(T / 100 + NOISE / 2)) <= 2
