"""Answers from dense algebra and high precision, with no filter."""

from math import factorial
from types import SimpleNamespace

import mpmath
import numpy as np
from scipy.linalg import block_diag

import gcvax
from gcvax.models.model import spelled_out

PUBLIC = [name for name in gcvax.__all__ if name != "families"]
PUBLIC += [f"families.{name}" for name in gcvax.families.__all__]


def random_fields(seed, samples=12, states=3, outputs=2, rank=None, diffuse=False, missing=0.2):
    """The arguments of a time-varying model with inputs and correlated noise, and samples with gaps."""
    rng = np.random.default_rng(seed)

    def covariance(*leading, size, rank):
        root = rng.normal(size=(*leading, size, rank))
        return root @ root.swapaxes(-1, -2)

    rank = states if rank is None else rank
    fields = {
        "transition": rng.normal(size=(samples, states, states)) * 0.8 / np.sqrt(states),
        "observation": rng.normal(size=(samples, outputs, states)),
        "process_cov": covariance(samples, size=states, rank=rank),
        "initial_mean": rng.normal(size=states),
        "initial_cov": covariance(size=states, rank=rank),
        "noise_cov": covariance(samples, size=outputs, rank=outputs) + np.eye(outputs),
        "state_offset": rng.normal(size=(samples, states)),
        "observation_offset": rng.normal(size=(samples, outputs)),
        "diffuse": diffuse,
    }
    y = rng.normal(size=(samples, outputs))
    y[3:][rng.uniform(size=y[3:].shape) < missing] = np.nan
    return fields, y


def dense(fields, y, gamma):
    """The posterior and the scores from the joint Gaussian of all states, noises and samples."""
    (T, p), n = y.shape, len(fields["initial_mean"])
    A, C, Q, R = (fields[name][:T] for name in ("transition", "observation", "process_cov", "noise_cov"))
    reach, means = [np.eye(n, n * (T + 1))], [fields["initial_mean"]]
    for k in range(T - 1):
        reach.append(A[k] @ reach[-1] + np.eye(n, n * (T + 1), n * (k + 1)))
        means.append(A[k] @ means[-1] + fields["state_offset"][k])
    # Everything is linear in z = (first state, process noises, measurement noises).
    prior, seen = block_diag(fields["initial_cov"], *Q, *(gamma * R)), ~np.isnan(y.ravel())
    to_states = np.hstack([np.vstack(reach), np.zeros((T * n, T * p))])
    to_y = (block_diag(*C) @ to_states + np.eye(T * p, len(prior), n * (T + 1)))[seen]
    residual = (y.ravel() - block_diag(*C) @ np.ravel(means) - fields["observation_offset"][:T].ravel())[seen]
    free = np.eye(len(prior))[:, np.flatnonzero(np.broadcast_to(fields["diffuse"], n))]
    V, X = to_y @ prior @ to_y.T, to_y @ free
    inverse = np.linalg.inv(V)
    information = X.T @ inverse @ X
    to_start = np.linalg.solve(information, X.T @ inverse)
    M = inverse - inverse @ X @ to_start
    gain = prior @ to_y.T @ M + free @ to_start
    z, error = gain @ residual, np.eye(len(prior)) - gain @ to_y
    cov, noise = error @ prior @ error.T, block_diag(*R)[seen][:, seen]

    def blocks(matrix, size):
        return np.stack([matrix[k : k + size, k : k + size] for k in range(0, len(matrix), size)])

    t, left, u = seen.sum(), gamma * noise @ M, gamma * M @ residual
    leverage = np.zeros(T * p)
    leverage[seen] = 1 - np.diag(left)
    log_det = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    w, e = slice(n, n * (T + 1)), slice(n * (T + 1), None)
    return SimpleNamespace(
        dof=t - np.trace(left),
        ssr=u @ noise @ u,
        gcv=t * (u @ noise @ u) / np.trace(left) ** 2,
        log_likelihood=-(t * np.log(2 * np.pi) + log_det + residual @ M @ residual) / 2,
        mean=(np.ravel(means) + to_states @ z).reshape(T, n),
        cov=blocks(to_states @ cov @ to_states.T, n),
        leverage=leverage.reshape(T, p),
        precision=M,
        residual=residual,
        process=z[w].reshape(T, n),
        process_cov=blocks(cov[w, w], n),
        observation=z[e].reshape(T, p),
        observation_cov=blocks(cov[e, e], p),
    )


def in_the_limit(model, y, gamma):
    """For one output: the joint Gaussian in 150 digits, with a variance of 1e50 for each diffuse state.

    It needs no start that the samples determine, and no noise. What is left of that variance is infinite.
    """
    steps, seen = [spelled_out(model.at(k)) for k in range(len(y))], np.flatnonzero(~np.isnan(y))
    with mpmath.workdps(150):
        exact, wide = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object]), mpmath.mpf(10) ** 50
        P, V = exact(model.initial_cov) + wide * exact(np.diag(model.diffuse)), np.zeros((len(y), len(y)), object)
        with_earlier = []
        for k, step in enumerate(steps):
            A, C = exact(step.transition), exact(step.observation[0])
            with_earlier.append(P @ C)
            V[k, : k + 1] = V[: k + 1, k] = [C @ cross for cross in with_earlier]
            P, with_earlier = A @ P @ A.T + exact(step.process_cov), [A @ cross for cross in with_earlier]
        of_seen = mpmath.matrix((V[seen][:, seen] + gamma * exact(np.eye(len(seen)))).tolist())
        inverse, values = np.array((of_seen**-1).tolist()), exact(y[seen])
        variance = (np.diag(V) - (V[:, seen] @ inverse * V[:, seen]).sum(1)).astype(float)
        log_det = mpmath.log(mpmath.det(of_seen))
        log_det -= mpmath.nint(log_det / mpmath.log(wide)) * mpmath.log(wide)
        return SimpleNamespace(
            log_likelihood=-float(len(seen) * np.log(2 * np.pi) + log_det + values @ inverse @ values) / 2,
            signal=(V[:, seen] @ inverse @ values).astype(float),
            variance=np.where(variance > 1e25, np.inf, variance),
            leverage=1 - gamma * np.diag(inverse).astype(float),
        )


def exact_spline(t, y, order, gamma, at, weights=None):
    """GCV, δ, and the value and standard error at `at`, by the kernel formula in 120 digits."""
    with mpmath.workdps(120):
        origin, n = min(*t, *at), len(t)
        t, at = ([mpmath.mpf(float(x)) - mpmath.mpf(float(origin)) for x in xs] for xs in (t, at))
        noise = [1 / mpmath.mpf(float(w)) for w in (np.ones(n) if weights is None else weights)]

        def kernel(a, b):
            a, b, m = min(a, b), max(a, b), order
            return sum(
                (-1) ** j * a ** (m + j) * b ** (m - 1 - j) / factorial(m + j) / factorial(m - 1 - j) for j in range(m)
            )

        def column(x):
            return [kernel(x, s) for s in t] + [x**j for j in range(order)]

        system = mpmath.matrix([column(x) for x in t] + [[x**j for x in t] + [0] * order for j in range(order)])
        inverse = (system + mpmath.diag([gamma * r for r in noise] + [0] * order)) ** -1
        c = inverse * mpmath.matrix([*map(float, y), *[0] * order])
        left = sum(gamma * noise[i] * inverse[i, i] for i in range(n))
        ssr = sum(gamma**2 * noise[i] * c[i] ** 2 for i in range(n))
        columns = [mpmath.matrix(column(x)) for x in at]
        variances = [kernel(x, x) - (k.T * inverse * k)[0] for x, k in zip(at, columns, strict=True)]
        return SimpleNamespace(
            gcv=float(n * ssr / left**2),
            dof=float(n - left),
            value=np.array([float((k.T * c)[0]) for k in columns]),
            std=np.array([float(mpmath.sqrt(v * ssr / left / gamma)) for v in variances]),
        )


def close(actual, expected, tolerance=1e-9):
    """Agreement relative to the largest expected entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(expected[np.isfinite(expected)]).max())


def wave(samples, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(size=samples))
    return t, np.exp(np.sin(8 * t)) + noise * rng.normal(size=samples)


def drifting(samples, seed=0):
    """An input, an output, and the drifting coefficient of y[k] = a y[k−1] + u[k−1] + 0.2 e."""
    rng = np.random.default_rng(seed)
    u, a, y = rng.normal(size=samples), 0.6 + 0.3 * np.sin(2 * np.pi * np.arange(samples) / 1000), np.zeros(samples)
    for k in range(1, samples):
        y[k] = a[k] * y[k - 1] + u[k - 1] + 0.2 * rng.normal()
    return u, y, a
