"""A live spline under the noise that sensors have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import bessel, butter, lfilter

import gcvax
from gcvax.numerics.settings import on_host
from gcvax.streams import noise_filters
from gcvax.streams.estimates import joined
from gcvax.streams.fixed_lag import lagged_moments
from gcvax.streams.noise_kinds import BANDWIDTHS, kinds
from gcvax.streams.spline_rows import Rows
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("tuned")
T = np.arange(2048.0)
TRUTH = np.column_stack([np.sin(T / 130), np.cos(T / 130) / 130])
WHITE = np.random.default_rng(5).normal(size=len(T))
LATE = slice(500, None)


def filtered(numerator, denominator):
    noise = lfilter(numerator, denominator, WHITE)
    return 0.1 * noise / noise.std()


def errors(estimate, truth=TRUTH):
    """Of the value and the slope: their relative errors, and the share of the truth within their bands."""
    miss = (estimate.mean[:, :2] - truth)[LATE]
    return np.sqrt((miss**2).mean(0)) / truth.std(0), (abs(miss) < 1.96 * estimate.std[LATE, :2]).mean(0)


AR = filtered([1], [1, -0.7])


@settings(max_examples=5)
@given(seed=st.integers(0, 2**32), member=st.integers(BANDWIDTHS, kinds().bandwidths.size - 1))
@on_host
def test_a_member_and_its_lag_against_dense_algebra(seed, member):
    rng, table, kind = np.random.default_rng(seed), kinds(), member // BANDWIDTHS
    steps, noise, y = np.append(0, rng.uniform(0.2, 2, 19)), rng.uniform(0.5, 2, 20), rng.normal(size=20)
    t, rows, roughness = steps.cumsum(), Rows(y, steps, noise), table.roughness(2).flat[member]
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    of_trend = roughness * early**2 * (3 * late - early) / 6
    of_noise = (
        np.exp((late - early)[..., None] * table.poles[kind]) @ table.settled_cov[kind][::2].sum(0).view(complex)
    ).real
    X = np.column_stack([t**0, t])
    system = np.block(
        [[of_trend + of_noise + np.diag(table.white[kind] * noise), X], [X.T, -np.eye(2) / noise_filters.UNKNOWN]]
    )
    targets = np.vstack([of_trend, X.T])
    weights = np.linalg.solve(system, targets)
    mean, variance = y @ weights[:20], np.diag(of_trend - targets.T @ weights)

    start = noise_filters.Members.start(2)
    members, _ = noise_filters.filtered(start, rows, noise_filters.Weights(np.ones(20), np.ones(20)))
    _, state, cov = members.one(member)
    close([state[0], cov[0, 0]], [mean[-1], variance[-1]], 1e-5)
    close(members.sums.squares.ravel()[member], y @ np.linalg.inv(system)[:20, :20] @ y, 1e-5)
    close(lagged_moments(*start.one(member), rows, np.array([12]), 7)[:, 0, 0], [mean[12], variance[12]], 1e-5)


def test_the_kinds_that_are_filtered_without_a_second_rotation_have_none():
    table = kinds()
    assert table.simple > 0 and not table.settled_cov[: table.simple, 2:].any()


def test_chunks_on_two_cores_give_what_single_samples_do():
    y, single = TRUTH[:300, 0] + AR[:300], gcvax.OnlineSpline(forgetting=0.99)
    chunked = single.copy().update(T[:300], y)
    one_by_one = joined([single.update(T[k : k + 1], y[k : k + 1]) for k in range(300)])
    assert chunked.correlation[-1] > 0
    close([chunked.mean[3:], chunked.std[3:]], [one_by_one.mean[3:], one_by_one.std[3:]], 1e-7)


def test_white_noise_gives_the_papers_values_with_bands_that_cover():
    ours, papers = (gcvax.OnlineSpline(correlation=c).update(T, TRUTH[:, 0] + 0.1 * WHITE) for c in (None, False))
    close(
        [ours.gcv[3:], ours.noise_std[3:], *ours.mean[3:].T], [papers.gcv[3:], papers.noise_std[3:], *papers.mean[3:].T]
    )
    assert not ours.correlation[3:].any() and errors(ours)[1].min() > 0.9


@pytest.mark.parametrize(
    "noise", [AR, filtered(*butter(2, 0.3)), filtered(*bessel(4, 0.25)), filtered(np.ones(4), [1])], ids=range(4)
)
def test_correlated_noise_is_found(noise):
    live = gcvax.OnlineSpline()
    estimate = live.update(T, TRUTH[:, 0] + noise)
    (value, slope), covered = errors(estimate)
    assert value < 0.1 and slope < 0.45 and covered.min() > 0.85 and not estimate.wild.any()
    assert live.correlation == pytest.approx(np.corrcoef(noise[1:], noise[:-1])[0, 1], abs=0.12)
    close(live.forecast(T[-1]), [live.value, live.std()])


@pytest.mark.parametrize("frequency", [0.1, 0.3, 0.45, 0.6, 0.85, 1.2])
@pytest.mark.parametrize("size", [0.02, 0.2])
def test_a_fast_swing_is_no_noise(frequency, size):
    truth = np.sin(frequency * T) + T / 500
    ours, papers = (gcvax.OnlineSpline(correlation=c).update(T, truth + size * WHITE) for c in (None, False))
    close(ours.mean[LATE], papers.mean[LATE])


@pytest.mark.parametrize("noise", [filtered([1], [1, -0.9]), filtered(np.ones(2), [1]), filtered(np.ones(8), [1])])
def test_the_slope_of_a_steady_sensor_is_next_to_nothing(noise):
    assert np.std(gcvax.OnlineSpline().update(T, noise).mean[LATE, 1]) < 0.05 * np.diff(noise).std()


def test_order_1_keeps_the_signal_under_smooth_noise():
    live = gcvax.OnlineSpline(1, lag=5)
    estimate = live.update(T, TRUTH[:, 0] + filtered(*butter(2, 0.15)))
    assert np.std((estimate.mean[:, 0] - TRUTH[:, 0])[LATE]) < 0.07
    assert abs(live.lagged.mean - TRUTH[-6, 0]) < 3 * live.lagged.std < 3 * live.std()


def test_the_band_holds_a_signal_that_grows_rougher():
    phase = 30 * (T / len(T)) ** 2
    truth = np.column_stack([np.sin(phase), np.cos(phase) * 60 * T / len(T) ** 2])
    assert errors(gcvax.OnlineSpline().update(T, truth[:, 0] + AR), truth)[1].min() > 0.85


def test_a_heartbeat_is_no_noise_and_a_steady_sensors_wiggles_are():
    beats = np.exp(-(((T % 150 - 70) / 4) ** 2))
    assert not gcvax.OnlineSpline().update(T, beats + 0.005 * WHITE).correlation[LATE].any()
    assert np.std(gcvax.OnlineSpline().update(T, filtered(*butter(2, 0.25))).mean[LATE, 0]) < 0.02


@pytest.mark.parametrize("period", [3.3, 3.7, 4.1, 4.6])
def test_a_hum_that_no_wave_in_the_table_matches_is_not_erased(period):
    truth = np.sin(T / 200) + np.sin(2 * np.pi * T / period)
    estimate = gcvax.OnlineSpline().update(T, truth + 0.03 * WHITE)
    assert not estimate.correlation[LATE].any()


def test_uneven_times_a_pause_spikes_and_noise_that_changes_its_kind():
    kept = np.random.default_rng(0).uniform(size=len(T)) < 0.8
    y = TRUTH[:, 0] + np.where(T < 900, 0.1 * WHITE, AR) + 5 * (T % 97 == 50)
    live = gcvax.OnlineSpline(robust=True, forgetting=0.997)
    estimate = live.update(1e-3 * (T + 1e7 * (T > 300))[kept], y[kept])
    assert not estimate.correlation[20:700].any() and estimate.correlation[-400:].min() > 0.4
    assert np.std((1e-3 * estimate.mean[:, 1] - TRUTH[kept, 1])[-400:]) < 0.5 * TRUTH[:, 1].std()


@pytest.mark.parametrize("noise", [0.1 * WHITE, AR], ids=["white", "correlated"])
def test_lags_of_a_chunk_are_those_of_its_samples(noise):
    t, y = T[:400], (TRUTH[:, 0] + noise + 9 * (T > 300))[:400]
    together, apart = (gcvax.OnlineSpline(lag=12, robust=True) for _ in range(2))
    estimate, lagged = together.update_with_lags(t, y)
    one_by_one = [(apart.update(*sample).mean, *apart.lagged) for sample in zip(t, y, strict=True)]
    np.testing.assert_allclose(np.stack([estimate.mean, *lagged], 1), one_by_one, atol=1e-6)


@pytest.mark.parametrize("y", [np.round(TRUTH[:, 0] + 0.004 * WHITE, 1), (TRUTH[:, 0] + 0.03 * WHITE)[::8].repeat(8)])
def test_a_sensor_that_rounds_or_holds_has_a_slope_and_is_not_stuck(y):
    estimate = gcvax.OnlineSpline().update(T, y)
    assert errors(estimate)[0][1] < 0.45 and not estimate.stuck.any()


def test_a_stuck_sensor_says_so_until_it_moves():
    live = gcvax.OnlineSpline()
    estimate = live.update(T[:200], WHITE[np.minimum(np.arange(200), 100)])
    assert np.flatnonzero(estimate.stuck)[0] == 120 and live.status == "stuck" and live.estimate.stuck
    assert not live.update(200, 0.3).stuck
    assert not gcvax.OnlineSpline().update(T[:200], np.zeros(200)).stuck.any()  # nothing shows yet that it ever moves


@pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
@pytest.mark.parametrize(
    ("robust", "code"), [(True, -9999), (False, -9999), (False, np.float32(-999.9)), (False, 65535)]
)
def test_a_long_run_of_codes_is_missing_from_the_first_sample_on(robust, code):
    is_code, y = (T < 5) | ((T > 600) & (T < 1300)), TRUTH[:, 0] + AR
    coded, missing = (gcvax.OnlineSpline(robust=robust).update(T, np.where(is_code, x, y)) for x in (code, np.nan))
    assert coded.wild[is_code].all()
    np.testing.assert_array_equal(coded.mean, missing.mean)


def test_a_reading_that_equals_a_code_is_kept():
    y = np.round(800 * WHITE)
    y[0], y[100::100] = 999, -999
    assert not gcvax.OnlineSpline().update(T, y).wild.any()


def test_gammas_are_for_white_noise():
    assert gcvax.OnlineSpline(gammas=[1, 10]).settings["correlation"] is False
    with pytest.raises(ValueError, match="gammas are for white noise"):
        gcvax.OnlineSpline(gammas=[1, 10], correlation=True)
