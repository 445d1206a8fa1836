"""The same work in other libraries. Each function returns calls that take no arguments."""

import ctypes
import subprocess
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import gcvax

Calls = dict[str, Callable]
R_PROGRAM = """
arguments <- commandArgs(TRUE); n <- as.integer(arguments[2]); x <- readBin(arguments[1], "double", 3 * n)
t <- x[1:n]; y <- x[n + 1:n]; truth <- x[2 * n + 1:n]
for (all in c(TRUE, FALSE)) {
  times <- replicate(3, system.time(fit <<- smooth.spline(t, y, all.knots = all))[["elapsed"]])
  cat(min(times), sqrt(mean((predict(fit, t)$y - truth)^2)), "\\n")
}
"""
R_LOOP = """
arguments <- commandArgs(TRUE); n <- as.integer(arguments[2]); x <- matrix(readBin(arguments[1], "double", 1e7), n)
all <- function() for (k in 2:ncol(x)) {
  seen <- !is.na(x[, k]); predict(smooth.spline(x[seen, 1], x[seen, k], all.knots = TRUE), x[, 1])
}
cat(min(replicate(2, system.time(all())[["elapsed"]])))
"""


def statsmodels_calls(model: gcvax.Model, y: Array) -> Calls:
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

    peer = KalmanSmoother(1, model.states, tolerance=0)  # no steady-state shortcut
    peer.bind(np.array(y))
    peer["design"], peer["obs_cov"], peer["selection"] = np.array(model.observation), [[1.0]], np.eye(model.states)
    peer["transition"], peer["state_cov"] = np.array(model.transition), np.array(model.process_cov)
    peer.initialize_known(np.array(model.initial_mean), np.array(model.initial_cov))
    return {
        "score": peer.loglike,
        "filter": lambda: peer.filter().filtered_state.T,
        "smooth": lambda: peer.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV).smoothed_state.T,
    }


def dynamax_calls(model: gcvax.Model, y: Array, gammas: Array | None = None) -> Calls:
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params

    def params(model: gcvax.Model, gamma: Array) -> object:
        parts = model.initial_mean, model.initial_cov, model.transition, model.process_cov, model.observation[None]
        return make_lgssm_params(*parts, gamma * jnp.eye(1))

    bank = jax.jit(jax.vmap(lambda m, y, g: lgssm_filter(params(m, g), y[:, None]).marginal_loglik, (None, None, 0)))
    filtered, smoothed = (
        jax.jit(lambda m, y, run=run: run(params(m, 1.0), y[:, None])) for run in (lgssm_filter, lgssm_smoother)
    )
    return {
        "bank": lambda: bank(model, y, gammas),
        "filter": lambda: filtered(model, y).filtered_means,
        "smooth": lambda: smoothed(model, y).smoothed_means,
    }


def cuthbert_calls(model: gcvax.Model, y: Array) -> Calls:
    import cuthbert
    from cuthbert.gaussian import kalman

    def run(model: gcvax.Model, y: Array, smooth: bool) -> object:
        zero, unit, root = 0 * model.initial_mean, jnp.eye(model.states), jnp.linalg.cholesky(model.process_cov)

        # cuthbert's prior is one step before the first sample, so that step is made the identity.
        def dynamics(k: Array) -> tuple:
            return jnp.where(k == 0, unit, model.transition), zero, jnp.where(k == 0, 0, root)

        def observation(k: Array) -> tuple:
            return model.observation[None], jnp.zeros(1), jnp.eye(1), y[k, None]

        peer = kalman.build_filter(model.initial_mean, jnp.linalg.cholesky(model.initial_cov), dynamics, observation)
        states = cuthbert.filter(peer, jnp.arange(len(y)), peer.init_prepare())
        return cuthbert.smoother(kalman.build_smoother(dynamics), states) if smooth else states

    compiled = jax.jit(run, static_argnums=2)
    return {"filter": lambda: compiled(model, y, False).mean[1:], "smooth": lambda: compiled(model, y, True).mean[1:]}


def filterpy_step() -> Callable:
    """One sample for one filter of a level and a slope, at fixed variances."""
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(dim_x=2, dim_z=1)
    peer.F, peer.H = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])

    def step() -> None:
        peer.predict()
        peer.update(1.0)

    return step


def c_loop(model: gcvax.Model, y: Array, gammas: Array) -> Callable:
    with TemporaryDirectory() as folder:
        flags = "-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC"
        subprocess.run(["gcc", *flags, "-c", Path(__file__).with_name("bank.c"), "-o", f"{folder}/bank.o"], check=True)
        subprocess.run(["gcc", "-shared", f"{folder}/bank.o", "-o", f"{folder}/bank.so", "-lm"], check=True)
        library = ctypes.CDLL(f"{folder}/bank.so")
    A, C, Q, y, gammas = map(np.array, (model.transition, model.observation, model.process_cov, y, gammas))

    def call() -> np.ndarray:
        gcv, log_likelihood = np.empty((2, 128))
        library.score(A.ctypes, C.ctypes, Q.ctypes, y.ctypes, len(y), gammas.ctypes, gcv.ctypes, log_likelihood.ctypes)
        return gcv

    return call


def r_spline(t: np.ndarray, y: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Seconds and error of `smooth.spline`, with all knots and with its default."""
    return _in_r(R_PROGRAM, t, y, truth).reshape(2, 2)


def r_loop(t: np.ndarray, y: np.ndarray) -> float:
    """Seconds of `smooth.spline` on each column."""
    return _in_r(R_LOOP, t, *y.T).item()


def _in_r(program: str, *columns: np.ndarray) -> np.ndarray:
    with TemporaryDirectory() as folder:
        np.concatenate(columns).tofile(f"{folder}/data")
        Path(folder, "fit.R").write_text(program)
        command = ["Rscript", f"{folder}/fit.R", f"{folder}/data", str(len(columns[0]))]
        return np.array(subprocess.run(command, capture_output=True, check=True).stdout.split(), float)


@jax.jit
def as_printed(rows: Array, y: Array, priors: Array, gammas: Array) -> Array:
    """The GCV score of each filter of a bank, with the full matrix products of (5e) and (5f)."""

    def one(point: tuple[Array, Array]) -> Array:
        (prior, gamma), A = point, jnp.eye(rows.shape[1])

        def step(state: tuple, sample: tuple[Array, Array]) -> tuple[tuple, None]:
            (x, ζ, P, Σ, left, S), (C, y) = state, sample
            e, F, dF = y - C @ x, C @ P @ C + gamma, C @ Σ @ C + 1
            K = P @ C / F
            G, M, KK = (Σ @ C - K * dF) / F, A - jnp.outer(K, C), jnp.outer(K, K)
            sums = left + gamma * dF / F, S + gamma**2 * (dF * e**2 / F**2 + 2 * C @ ζ * e / F)
            return (x + K * e, M @ ζ + G * e, M @ P @ M.T + gamma * KK, M @ Σ @ M.T + KK, *sums), None

        (*_, left, S), _ = jax.lax.scan(step, (0 * rows[0], 0 * rows[0], prior, 0 * prior, 0.0, 0.0), (rows, y))
        return len(y) * S / left**2

    return jax.lax.map(one, (priors, gammas))
