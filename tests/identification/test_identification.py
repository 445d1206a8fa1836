import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal

import gcvax
from gcvax.identification.export import scipy_system
from tests.oracles import close, drifting

pytestmark = pytest.mark.usefixtures("plain")
RNG = np.random.default_rng(0)
G = np.arange(20) * 0.6 ** np.arange(20)
U, NOISE = RNG.normal(size=(2, 500)), RNG.normal(size=500)


def test_the_posterior_and_score_are_those_of_the_papers_kernel():
    u, y = U[0], signal.lfilter(G, 1, U[0]) + 0.3 * NOISE
    y[[5, 77]] = np.nan
    fir, seen = gcvax.identify_fir(u, y, 20, at_rest=True), ~np.isnan(y)
    rows, lags = np.column_stack([np.append(np.zeros(k), u[: 500 - k]) for k in range(20)])[seen], np.arange(20)

    def dense(decay, gamma):
        prior = decay ** np.maximum.outer(lags, lags)
        cov = np.linalg.inv(rows.T @ rows + gamma * np.mean(u**2) * np.linalg.inv(prior))
        mean = cov @ rows.T @ y[seen]
        return 498 * np.sum((y[seen] - rows @ mean) ** 2) / (498 - np.trace(rows @ cov @ rows.T)) ** 2, mean, cov

    gcv, mean, cov = dense(**fir.params)
    close(fir.gcv, gcv)
    close(fir.impulse_response, mean)
    close(fir.impulse_std, fir.noise_std * np.sqrt(np.diag(cov)))
    close(fir.step_std[-1], fir.noise_std * np.sqrt(cov.sum()))
    assert fir.gcv <= min(dense(a, g)[0] for a in np.linspace(0.4, 0.95, 12) for g in np.geomspace(1e-3, 10, 12))
    close(signal.dlsim(fir.to_scipy(), u)[1][:, 0], fir.predict(u))
    close(fir.frequency_response([0.1, 0.3]).response, signal.freqz(mean, worN=[0.1, 0.3], fs=1)[1])
    close(gcvax.identify_fir(1e6 * u, 1e-3 * y, 20, at_rest=True).impulse_response, 1e-9 * mean, 1e-5)
    assert len(fir.plot().axes) == 3 and len(fir.to_frame()) == 20
    plt.close()


def test_two_inputs_a_delay_an_offset_and_a_start_in_motion():
    u, delayed = U.T * [1, 100] + [3, 0], np.append([0, 0], G)
    y = signal.lfilter(delayed, 1, u[:, 0]) - signal.lfilter(delayed / 50, 1, u[:, 1]) + 7 + 0.01 * NOISE
    fir = gcvax.identify_fir(u[100:], y[100:], 20, "dc", delay=2, offset=True)
    np.testing.assert_allclose(fir.impulse_response * [1, -50], np.column_stack([delayed, delayed]), atol=3e-3)
    assert fir.offset == pytest.approx(7, abs=0.03) and fir.noise_std == pytest.approx(0.01, rel=0.1)
    assert fir.fit_percent(u, np.where(np.arange(500) < 30, np.nan, y)) > 99


@pytest.mark.parametrize("kernel", ["ss", "ridge"])
def test_other_kernels(kernel):
    fir = gcvax.identify_fir(U[0], signal.lfilter(G, 1, U[0]) + 0.1 * NOISE, 20, kernel, at_rest=True)
    assert (abs(fir.impulse_response - G) < 4 * fir.impulse_std + 1e-3).all()


def test_a_response_cut_short_is_reported():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="Raise length"):
        gcvax.identify_fir(U[0], signal.lfilter([1], [1, -0.97], U[0]), 20, at_rest=True)


def test_a_useless_response_is_doubted_with_its_cause():
    y = signal.lfilter(G, 1, U[0]) + 0.1 * NOISE
    with pytest.warns(gcvax.DoubtfulFitWarning, match="varies about 99.9.*offset=True"):
        gcvax.identify_fir(U[0], y + 100, 20, at_rest=True)
    with pytest.warns(gcvax.DoubtfulFitWarning):
        assert "explains little" in gcvax.identify_fir(U[1], y, 20, at_rest=True).doubts[0]
    slow = signal.lfilter(*signal.butter(8, 0.1), U[0])
    with pytest.warns(gcvax.DoubtfulFitWarning, match="too few frequencies"):
        gcvax.identify_fir(slow, np.diff(slow, 3, prepend=[0] * 3) + 1e-3 * NOISE, 20, at_rest=True)


def test_scipy_gets_a_long_ringing_response_right():
    response = 0.97 ** np.arange(200) * np.cos(np.arange(200) / 3)
    frequencies = np.linspace(0.01, 3, 50)
    found = signal.dfreqresp(scipy_system(response[:, None], np.ones(1), 1.0), frequencies)[1]
    close(found, signal.freqz(response, worN=frequencies)[1])


def test_orders_and_delay_are_found_and_a_fixed_plant_does_not_drift():
    b, a = [0, 0, 0, 0, 1, 0.5], [1, -1.5, 0.9, -0.2]
    y = signal.lfilter(b, a, U[0]) + signal.lfilter([1], a, 0.05 * NOISE)
    arx = gcvax.identify_arx(U[0], y, "auto", "auto", "auto")
    assert (arx.na, arx.nb, arx.delay) == (3, 2, 4) and not arx.drift.any()
    assert 90 < arx.simulation_fit < arx.one_step_fit
    close(signal.dlsim(arx.to_scipy(), U[0])[1][:, 0], arx.predict(U[0]))
    close(signal.dfreqresp(arx.to_scipy(), [0.1, 1])[1], signal.freqz(b, a, [0.1, 1])[1], 0.02)


def test_a_wrong_model_is_not_mended_by_drift():
    y = signal.lfilter(*signal.butter(4, 0.1), U[0]) + 0.01 * NOISE
    assert gcvax.identify_arx(U[0], y, 1, 1, drift="shared", criterion="likelihood").drift.all()
    assert not gcvax.identify_arx(U[0], y, 1, 1).drift.any()


def test_with_no_drift_arx_is_recursive_least_squares():
    u, y, _ = drifting(2000)
    arx, rows = gcvax.identify_arx(u, y, 1, 1, drift=0), np.column_stack([y[:-1], u[:-1]])
    theta, P, track = np.zeros(2), np.diag(1e8 / np.mean(rows**2, 0)), []
    for row, value in zip(rows, y[1:], strict=True):
        gain = P @ row / (1 + row @ P @ row)
        theta, P = theta + gain * (value - row @ theta), P - np.outer(gain, row @ P)
        track.append(theta)
    close(arx.filtered[1:], track, 1e-6)
    close(arx.coefficients[0], np.linalg.lstsq(rows, y[1:])[0], 1e-7)
    close(arx.predict(u, y)[1:], rows @ theta, 1e-6)
    close(arx.predict(u), signal.lfilter([0, theta[1]], [1, -theta[0]], u), 1e-6)


@pytest.mark.parametrize("drift", ["auto", "each"])
def test_a_drifting_coefficient_is_tracked(drift):
    u, y, a = drifting(2000, seed=1)
    arx, truth = gcvax.identify_arx(u, y, 1, 1, drift=drift), np.column_stack([a, np.ones(2000)])
    for track, limit in [(arx.filtered, 0.06), (arx.coefficients, 0.03)]:
        assert np.sqrt(np.mean(np.sum((track - truth)[50:] ** 2, 1))) < limit
    assert np.mean(abs(arx.coefficients - truth) < 2 * arx.coefficients_std) > 0.9
    assert arx.noise_std == pytest.approx(0.2, rel=0.05) and arx.names == ["a1", "b0"]
    assert len(arx.plot().axes) == 2 and arx.to_frame().shape == (2000, 8)
    plt.close()


@pytest.mark.parametrize("quiet_noise", [0, 0.2])
def test_recovery_after_a_long_silence(quiet_noise):
    rng, active = np.random.default_rng(0), np.arange(81_000) >= 80_000
    u = active * rng.normal(size=81_000)
    y = signal.lfilter([0, 1], [1, -0.6], u) + signal.lfilter(
        [1], [1, -0.6], np.where(active, 0.2, quiet_noise) * rng.normal(size=81_000)
    )
    arx = gcvax.identify_arx(u, y, 1, 1)
    assert np.isfinite(arx.to_frame().to_numpy()).all()
    np.testing.assert_allclose(arx.filtered[-1], [0.6, 1], atol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gcvax.identify_arx(np.zeros(500), NOISE), "does not excite"),
        (lambda: gcvax.identify_arx(np.sin(np.arange(500)), NOISE, nb=3), "does not excite"),
        (lambda: gcvax.identify_fir(np.ones(500), NOISE), "never changes"),
        (lambda: gcvax.identify_fir(U[0], NOISE, length=10**6), "from 1 to 2000"),
        (lambda: gcvax.identify_fir(np.append(U[0, 1:], np.nan), NOISE), "u is missing at sample 499"),
        (lambda: gcvax.identify_fir(U, NOISE), "shape"),
    ],
)
def test_a_record_that_cannot_be_fitted_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("at", [3, 150])
def test_a_single_step_gives_the_gain(at):
    u = 40.0 + 5 * (np.arange(500) >= at)
    y = 20 + signal.lfilter([0, 0.7 * 0.3], [1, -0.7], u - 40) + 0.01 * NOISE
    with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
        fir, arx = gcvax.identify_fir(u, y, 20, offset=True), gcvax.identify_arx(u, y, "auto", "auto", offset=True)
    settled = [arx.predict(np.full(500, level))[-1] for level in (40.0, 41.0)]
    np.testing.assert_allclose([fir.step_response[-1], np.ptp(settled)], 0.7, rtol=0.02)


@pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
def test_similar_low_pass_inputs_explain_the_output_as_least_squares_does():
    u = signal.lfilter(*signal.butter(6, 0.1), [U[0], U[0] + 0.01 * U[1]]).T
    y = signal.lfilter(G, 1, u[:, 0]) - signal.lfilter(G[::-1], 1, u[:, 1]) + 1e-7 * NOISE
    rows = np.column_stack([np.append(np.zeros(k), one[: 500 - k]) for one in u.T for k in range(20)])
    least = np.linalg.norm(y - rows @ np.linalg.lstsq(rows, y)[0])
    assert np.linalg.norm(y - gcvax.identify_fir(u, y, 20, at_rest=True).predict(u)) < 1.1 * least


def test_a_live_arx_with_an_offset_ends_at_least_squares():
    y = signal.lfilter([1], [1, -0.6], np.append(0, U[0, :-1]) + 2 + 0.1 * NOISE)
    live = gcvax.OnlineARX(1, 1, offset=True)
    live.update(U[0], y)
    close(live.coefficients, np.linalg.lstsq(np.c_[y[:-1], U[0, :-1], np.ones(499)], y[1:])[0], 5e-3)
