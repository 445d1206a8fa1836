"""Series that go through the filter together get the fits that they would alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.signal import lfilter

import gcvax
from tests.oracles import close, wave

pytestmark = pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
T, AT = wave(100)[0], np.linspace(0.05, 1.1, 7)


def varied(count):
    """Signals from none to strong, then a line, no noise, correlated noise and a spike."""
    noise = np.random.default_rng(0).normal(size=(100, count))
    y = 50 + np.geomspace(1e-2, 1e2, count) * np.sin(6 * T)[:, None] + noise
    y[:, 1], y[:, 2], y[:, 3] = 2 * T, np.sin(8 * T), lfilter([1], [1, -0.9], noise[:, 3])
    y[50, 4] += 20
    return y


def assert_as_alone(y, weights=None, **options):
    order = np.random.default_rng(0).permutation(100)
    t, y, weights = T[order], y[order], None if weights is None else weights[order]
    fits = gcvax.smoothing_spline(t, y, weights=weights, **options)
    assert sum(batch.is_sound.sum() for batch in fits._fits._batches) >= y.shape[1] - 2
    together = fits(AT), fits(AT, 1), fits.std(AT)
    for k in set(range(y.shape[1])) - {1, 2}:  # at an end of the range, γ is that of the shared grid
        alone = gcvax.smoothing_spline(t, y[:, k], weights=None if weights is None else weights[:, k], **options)
        assert [doubt.kind for doubt in fits[k].doubts] == [doubt.kind for doubt in alone.doubts]
        tolerance = 1e-3 if any(doubt.kind == "smoothest" for doubt in alone.doubts) else 1e-6
        close([fits.dof[k], fits[k].dof], [alone.dof] * 2, tolerance)
        for found, expected in zip(together, (alone(AT), alone(AT, 1), alone.std(AT)), strict=True):
            close(found[:, k], expected, tolerance)
        close(fits[k](AT, 1), together[1][:, k])
    return fits


@pytest.mark.core
def test_shared_times():
    fits = assert_as_alone(varied(70))
    assert [fits[k].doubts[0].kind for k in (1, 2)] == ["no_noise", "interpolates"]
    close(fits(T)[:, 40], make_smoothing_spline(T, varied(70)[:, 40], lam=fits.gamma[40])(T), 1e-7)
    close(fits.std([-1.0])[0, 40], fits[40].std(-1.0))
    assert pickle.loads(pickle.dumps(fits))[40](0.5) == fits[40](0.5)


def test_batches_side_by_side_give_what_one_does(monkeypatch):
    y = varied(254)  # three batches of two blocks each, in threads within threads
    halves = gcvax.smoothing_spline(T, y[:, :127]), gcvax.smoothing_spline(T, y[:, 127:])
    monkeypatch.setattr("gcvax.splines.batch_fit.MOST_SERIES", 90)
    parts = gcvax.smoothing_spline(T, y)
    assert len(parts._fits._batches) == 3
    close(parts(AT), np.hstack([fits(AT) for fits in halves]))
    close(parts[200].std(AT), halves[1][73].std(AT))


def test_gaps_and_weights_of_their_own():
    rng, y = np.random.default_rng(1), varied(20)
    y[rng.uniform(size=y.shape) < 0.2] = np.nan
    y[:20, 5], y[50, 4] = np.nan, 70  # a late start, and the spike
    assert assert_as_alone(y, rng.uniform(0.5, 2, y.shape))._fits._batches[0].batch._head == 64


@pytest.mark.parametrize("options", [{"gamma": 1e-3}, {"dof": 7.0}])
def test_a_fixed_amount_of_smoothing(options):
    assert_as_alone(varied(20), **options)


def test_any_rank_and_axis():
    y = varied(20)
    flat, cube = gcvax.smoothing_spline(T, y), np.moveaxis(y.reshape(100, 4, 5), 0, 1)
    fits = gcvax.smoothing_spline(T, cube, axis=-2)
    close(fits.gamma, flat.gamma.reshape(4, 5))
    close(fits(AT), np.moveaxis(flat(AT).reshape(7, 4, 5), 0, 1))
    assert fits[2, 3].gamma == flat[13].gamma and fits(0.5).shape == (4, 5)


def test_a_series_that_cannot_be_fitted_is_named():
    y = varied(20)
    y[2:, 7] = np.nan
    with pytest.warns(gcvax.DoubtfulFitWarning) as said:
        fits = gcvax.smoothing_spline(T, y)
    assert any("7 has 2" in str(one.message) for one in said)
    assert np.flatnonzero(np.isnan(fits(T)).any(0)).tolist() == [7]


def test_labels_that_are_numbers_or_tuples():
    y = varied(20)[:, -2:]
    for labels in ([400, 410], [402.5, 410.0], pd.MultiIndex.from_tuples([("a", "x"), ("a", "y")])):
        fits = gcvax.smoothing_spline(pd.DataFrame(y, T, labels))
        assert fits[labels[1]].gamma == fits[1].gamma != fits[labels[0]].gamma
    with pytest.warns(UserWarning, match="For the one labelled 1"):
        gcvax.smoothing_spline(pd.DataFrame(y, T, [1, 2]))[1]


def test_weights_of_any_size():
    y = np.sin(6 * T)[:, None] + 0.2 * np.random.default_rng(0).normal(size=(100, 60))
    weights = np.broadcast_to(np.repeat([1e-12, 1.0, 1e12], 20) * np.linspace(1, 2, 60), y.shape)
    close(gcvax.smoothing_spline(T, y, weights=weights)(AT), gcvax.smoothing_spline(T, y)(AT), 1e-6)
