"""Brute-force Gaussian conditioning, and the paper's M step on top of it. Shares no code with the package."""

import numpy as np
import scipy.linalg
import scipy.stats


def joint(model, u):
    """The mean and covariance of all states and then all outputs."""
    form, samples = model.state_space(), len(u)
    n, m = len(form.A), len(form.D)
    mean, loading = [form.initial_mean], [np.eye(n, samples * (n + m))]
    for t in range(1, samples):
        mean.append(form.A @ mean[-1] + form.B @ u[t - 1] + form.state_offset)
        loading.append(form.A @ loading[-1] + np.eye(n, samples * (n + m), t * n))
    for t, Z in enumerate(np.tensordot(model.features(u), form.C, 1)):
        mean.append(Z @ mean[t] + form.D @ u[t] + form.output_offset)
        loading.append(Z @ loading[t] + np.eye(m, samples * (n + m), samples * n + t * m))
    noise = [form.initial_cov] + [form.process_cov] * (samples - 1) + [form.measurement_cov] * samples
    loading = np.vstack(loading)
    return np.concatenate(mean), loading @ scipy.linalg.block_diag(*noise) @ loading.T


def condition(model, u, y):
    """The log-likelihood, and the mean and covariance of all states and outputs given the observed ones."""
    mean, cov = joint(model, u)
    seen = len(mean) - y.size + np.flatnonzero(~np.isnan(y))
    if not len(seen):
        return 0.0, mean, cov
    values, S = y[~np.isnan(y)], cov[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, cov[seen]).T
    log_likelihood = scipy.stats.multivariate_normal(mean[seen], S).logpdf(values)
    return log_likelihood, mean + gain @ (values - mean[seen]), cov - gain @ cov[seen]


def smoothed(model, u, y):
    log_likelihood, mean, cov = condition(model, u, y)
    n, t = model.sizes["state"], np.arange(len(y))
    size = n * len(y)
    return log_likelihood, mean[:size].reshape(-1, n), cov[:size, :size].reshape(len(y), n, len(y), n)[t, :, t]


def em_step(model, u, y, offsets=True):
    """The closed form, with n - 1 transitions. A missing output in a partly observed row is a hidden variable."""
    _, mean, cov = condition(model, u, y)
    (samples, m), n, features = y.shape, model.sizes["state"], model.features(u)
    mean = np.append(mean, 1.0)
    second = scipy.linalg.block_diag(cov, 0.0) + np.outer(mean, mean)
    pick = np.eye(len(mean))
    x, outputs = pick[: samples * n].reshape(samples, n, -1), pick[samples * n : -1].reshape(samples, m, -1)
    known = [np.outer(np.append(row, [1.0] * offsets), pick[-1]) for row in u]

    def regress(pairs):
        zz, tz, tt = (sum(pair[i] @ second @ pair[j].T for pair in pairs) for i, j in ((1, 1), (0, 1), (0, 0)))
        coefficients = tz @ np.linalg.inv(zz)
        return np.pad(coefficients, ((0, 0), (0, 1 - offsets))), (tt - coefficients @ tz.T) / len(pairs)

    M, Q = regress([(x[t + 1], np.vstack([x[t], known[t]])) for t in range(samples - 1)])
    seen = np.flatnonzero(~np.isnan(y).all(axis=1))
    N, R = regress([(outputs[t], np.vstack([np.kron(features[t][:, None], x[t]), known[t]])) for t in seen])
    width = features.shape[1] * n
    return {
        "A": M[:, :n],
        "B": M[:, n:-1],
        "C": np.array(np.split(N[:, :width], features.shape[1], axis=1)),
        "D": N[:, width:-1],
        "state_offset": M[:, -1],
        "output_offset": N[:, -1],
        "initial_mean": mean[:n],
        "initial_cov": cov[:n, :n],
        "process_cov": Q,
        "measurement_cov": R,
    }
