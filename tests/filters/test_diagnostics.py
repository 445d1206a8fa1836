"""Innovations, and series that start late or come from pandas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import gcvax
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64", "plain")


def test_innovations_are_those_of_statsmodels_and_whiten_to_the_likelihood():
    fields, y = random_fields(3)
    peer = KalmanFilter(2, 3)
    peer.bind(y.copy())
    names = {"design": "observation", "state_cov": "process_cov", "transition": "transition", "obs_cov": "noise_cov"}
    for theirs, ours in (names | {"state_intercept": "state_offset", "obs_intercept": "observation_offset"}).items():
        peer[theirs] = np.moveaxis(fields[ours], 0, -1)
    peer["selection"] = np.eye(3)
    peer.initialize_known(fields["initial_mean"], fields["initial_cov"])
    expected, result = peer.filter(), gcvax.filter(gcvax.Model(**fields), y, 1.0)
    close(result.innovation, expected.forecasts_error.T)
    close(result.innovation_cov, np.moveaxis(expected.forecasts_error_cov, -1, 0))
    blocks = [cov[seen][:, seen] for cov, seen in zip(np.asarray(result.innovation_cov), ~np.isnan(y), strict=True)]
    log_det = sum(np.linalg.slogdet(block)[1] for block in blocks)
    close(np.nansum(norm.logpdf(result.standardised)) - log_det / 2, expected.llf_obs.sum())
    assert len(gcvax.plot_residuals(result, 5).axes) == 4
    plt.close()


def test_a_stable_diffuse_state_is_as_unknown_after_a_leading_gap():
    A, y = np.array([[0.5, 0.3], [0.1, 0.2]]), 5 + np.random.default_rng(0).normal(size=(12, 1))
    fields, _ = random_fields(0, states=2, outputs=1, diffuse=True)
    fields |= {"transition": np.tile(A, (12, 1, 1)), "state_offset": np.zeros((12, 2))}
    fields = {name: np.repeat(x[:1], 12, 0) if np.shape(x)[:1] == (12,) else x for name, x in fields.items()}
    model, expected = gcvax.Model(**fields).at(0), dense(fields, y, 1.0)
    late = np.vstack([np.full((300, 1), np.nan), y])
    smoothed, scores = gcvax.smooth(model, late, 1.0), gcvax.score(model, late, 1.0)
    close(smoothed.mean[300:], expected.mean)
    close(smoothed.cov[300:], expected.cov)
    close(scores.gcv, expected.gcv)
    close(scores.log_likelihood, expected.log_likelihood - 300 * np.log(np.linalg.det(A)))


def test_a_nullable_series_has_gaps():
    model = gcvax.Model([[1.0]], [1.0], [[1.0]], diffuse=True)
    close(gcvax.smooth(model, pd.Series([1, 2, None, 4, 5], dtype="Int64"), 1.0).fitted, [1.6, 2.2, 3, 3.8, 4.4])
