"""Brute-force Gaussian conditioning, and the paper's M step on top of it. Shares no code with the package."""

import numpy as np
import scipy.linalg
import scipy.stats


def known(model, u):
    """g, a and phi, after the delays."""
    delays = model.delays or [0] * u.shape[1]
    late = np.array([[u[max(t - delay, 0), i] for i, delay in enumerate(delays)] for t in range(len(u))])
    return model.input_features(late), model.transition_features(late), model.features(late)


def joint(model, u, experiment=0, steps=None):
    """The mean and covariance of all states and then all outputs."""
    form, samples = model.state_space(), len(u)
    n, m = len(form.A), len(form.D)
    g, a, phi = known(model, u)
    first = form.initial_mean if form.initial_means is None else form.initial_means[experiment]
    mean, loading = [first], [np.eye(n, samples * (n + m))]
    noise = [form.initial_cov]
    for t in range(samples - 1):
        step, k = (form, ...) if steps is None else (model.state_space_over(steps[t : t + 1]), 0)
        A = step.A[k] + sum(weight * form.N[j] for j, weight in enumerate(a[t]))
        ramp = 0 if form.B_ramp is None else step.B_ramp[k] @ (g[t + 1] - g[t])
        mean.append(A @ mean[-1] + step.B[k] @ g[t] + ramp + step.state_offset[k])
        loading.append(A @ loading[-1] + np.eye(n, samples * (n + m), (t + 1) * n))
        noise.append(step.process_cov[k])
    for t, Z in enumerate(np.tensordot(phi, form.C, 1)):
        mean.append(Z @ mean[t] + form.D @ g[t] + form.output_offset)
        loading.append(Z @ loading[t] + np.eye(m, samples * (n + m), samples * n + t * m))
    noise = scipy.linalg.block_diag(*noise, *[form.measurement_cov] * samples)
    for t in range(samples - 1 if form.cross_cov is not None else 0):
        w, v = slice((t + 1) * n, (t + 2) * n), slice(samples * n + t * m, samples * n + (t + 1) * m)
        noise[w, v], noise[v, w] = form.cross_cov, form.cross_cov.T
    loading = np.vstack(loading)
    return np.concatenate(mean), loading @ noise @ loading.T


def condition(model, u, y, **where):
    """The log-likelihood, and the mean and covariance of all states and outputs given the observed ones."""
    mean, cov = joint(model, u, **where)
    seen = len(mean) - y.size + np.flatnonzero(~np.isnan(y))
    if not len(seen):
        return 0.0, mean, cov
    values, S = y[~np.isnan(y)], cov[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, cov[seen]).T
    log_likelihood = scipy.stats.multivariate_normal(mean[seen], S).logpdf(values)
    return log_likelihood, mean + gain @ (values - mean[seen]), cov - gain @ cov[seen]


def smoothed(model, u, y, **where):
    log_likelihood, mean, cov = condition(model, u, y, **where)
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
