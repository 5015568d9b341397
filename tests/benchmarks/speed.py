"""Our speed beside statsmodels', and dynamax's and pykalman's where they are installed, in one process.

Run from the tests folder: python -m benchmarks.speed [passes] [fit] [scaling] [threads] [start_up]
"""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import sysidkit as sk
from peers import statsmodels_smoother
from systems import SHARED, binary, example_1, random_model, record

SIZES = {(2, 1, 1): 20, (4, 2, 2): 10, (8, 2, 3): 5, (16, 4, 4): 3}


def best(function, repeats=5):
    """The shortest time after a warm-up call, and the result."""
    result = function()
    return min(timeit.repeat(function, repeat=repeats, number=1)), result


def em(iterations, accelerate=False):
    return {"name": "em", "max_iterations": iterations, "tolerance": 0, "accelerate": accelerate}


def dynamax_pass(model, data):
    import jax
    from dynamax.linear_gaussian_ssm import inference

    jax.config.update("jax_enable_x64", True)
    u, y = data["u"].values, data["y"].values
    Z = np.tensordot(model.features(u), model.state_space().C, 1)
    # dynamax drives x[t] with input row t, so its rows are [u[t-1], u[t]].
    u, B, D = (
        np.hstack([np.roll(u, 1, axis=0), u]),
        np.hstack([model.B, 0 * model.B]),
        np.hstack([0 * model.D, model.D]),
    )
    matrices = model.A, model.process_cov, Z, model.measurement_cov, model.state_offset, B, model.output_offset, D
    parameters = inference.make_lgssm_params(model.initial_mean, model.initial_cov, *matrices)
    smoother, arguments = jax.jit(inference.lgssm_smoother), jax.device_put((parameters, y, u))
    return lambda: float(jax.block_until_ready(smoother(*arguments)).marginal_loglik)


def pykalman_pass(model, data):
    from pykalman import KalmanFilter

    u, y = data["u"].values, data["y"].values
    Z = np.tensordot(model.features(u), model.state_space().C, 1)
    offsets = (u @ model.B.T + model.state_offset)[:-1], u @ model.D.T + model.output_offset
    peer = KalmanFilter(
        model.A, Z, model.process_cov, model.measurement_cov, *offsets, model.initial_mean, model.initial_cov
    )
    return lambda: peer.smooth(y)[0]


def one_size(size, family, target):
    model = random_model(0, *size, family)
    data = record(model, 100_000)
    ours, (value, _) = best(lambda: sk.log_likelihood_gradient(model, data), 9)
    theirs, peer = best(statsmodels_smoother(model, data).smooth, 3)
    assert np.isclose(value, peer.llf_obs.sum(), rtol=1e-7)
    assert np.allclose(sk.smooth(model, data)["smoothed_mean"], peer.smoothed_state.T, atol=1e-5)
    short, long = (best(lambda n=n: sk.identify(data, initial=model, identifier=em(n)), 3)[0] for n in (1, 11))
    row = f"{size!s:12}{family[:8]:10}{ours * 1e4:7.0f} ns  statsmodels {theirs / ours:5.1f}x (target {target})"
    row += f"  EM step / pass {(long - short) / 10 / ours:.2f}"
    if importlib.util.find_spec("dynamax"):
        seconds, answer = best(dynamax_pass(model, data), 2)
        assert np.isclose(value, answer, rtol=1e-5)
        row += f"  dynamax {seconds / ours:.1f}x"
    if importlib.util.find_spec("pykalman"):
        piece = data.isel(time=slice(2000))
        seconds, answer = best(pykalman_pass(model, piece), 1)
        assert np.allclose(answer, sk.smooth(model, piece)["smoothed_mean"], atol=1e-6)
        row += f"  pykalman {seconds * 50 / ours:.0f}x"
    print(row, flush=True)


def passes():
    print("Likelihood and gradient for 100,000 samples: time a sample, and the peers' smoothers over ours")
    for size, target in SIZES.items():
        one_size(size, "bilinear_observation", target)
    for size in SIZES:
        one_size(size, "linear", "-")


class Example1(MLEModel):
    """The same free parameters as ours with offsets=False, and covariances by their Cholesky factors."""

    def __init__(self, data):
        super().__init__(data["y"].values, k_states=2)
        self.u = data["u"].values[:, 0]
        self["selection"] = np.eye(2)

    @staticmethod
    def pack(model):
        factors = (
            np.linalg.cholesky(cov)[np.tril_indices(len(cov))]
            for cov in (model.initial_cov, model.process_cov, model.measurement_cov)
        )
        return np.concatenate(
            [*(np.ravel(part) for part in (model.A, model.B, model.C, model.D, model.initial_mean)), *factors]
        )

    def update(self, params, **options):
        p = super().update(params, **options)
        P, Q = (np.array([[a, 0], [b, c]]) for a, b, c in (p[13:16], p[16:19]))
        self["transition"], self["state_intercept"] = p[:4].reshape(2, 2), np.outer(p[4:6], self.u)
        self["design"], self["obs_intercept"] = (p[6:8, None] + np.outer(p[8:10], self.u))[None], p[10] * self.u[None]
        self["state_cov"], self["obs_cov"] = Q @ Q.T, p[19:, None] ** 2
        self.ssm.initialize_known(p[11:13], P @ P.T)


def fit():
    print("A whole fit of Example 1, 1,000 samples at 10 dB, from half the true values")
    truth = example_1(10)
    start = truth.replace(**{name: value / 2 for name, value in truth.parameters.items()})
    for seed in range(5):
        data = sk.simulate(truth, binary(1000, seed), noise=True, seed=seed)
        ours, result = best(lambda data=data: sk.identify(data, initial=start, identifier="ml", offsets=False))
        peer = Example1(data)
        assert np.isclose(peer.loglike(peer.pack(start)), sk.log_likelihood(start, data))
        row = f"seed {seed}: {ours * 1e3:.1f} ms"
        for label, limit in (("its default 50 iterations", 50), ("to convergence", 1000)):
            seconds, found = best(
                lambda peer=peer, limit=limit: peer.fit(
                    peer.pack(start), maxiter=limit, disp=False, return_params=True
                ),
                1,
            )
            row += f"; statsmodels, {label}: {seconds / ours:.0f}x, "
            row += f"ours higher by {result.log_likelihood - peer.loglike(found):.2f} nats"
        print(row, flush=True)


def scaling():
    """In a fresh process, so that the peak is this job's own."""
    script = """
import time, warnings, sysidkit as sk
from systems import random_model, record
warnings.simplefilter("ignore")
chain, times = ["subspace", {"name": "em", "max_iterations": 10, "tolerance": 0}], []
for samples in (1000, 100_000, 100_000, 1_000_000):
    data = record(random_model(0, 4, 2, 2), samples)
    began = time.perf_counter()
    sk.identify(data, 4, identifier=chain)
    times.append(time.perf_counter() - began)
peak = int([line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1]) / 1e3
short = min(times[1:3])
print(f"subspace and ten EM iterations: {short:.2f} s, then {times[3]:.1f} s")
print(f"{times[3] / short:.1f}x (target 13), peak {peak:.0f} MB")
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])


def multi_start(data, order):
    """Seconds on one thread, two threads and two warm processes. They take turns, so that all meet the same noise."""
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two, ProcessPoolExecutor(2) as processes:
        calls = [functools.partial(sk.identify, data, order, executor=pool) for pool in (one, two, processes)]
        first, *others = [call().model for call in calls]
        assert all(model == first for model in others)
        return np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(5)], axis=0)


def threads():
    print("A default multi-start on two workers against one thread (target for threads 1.6x)")
    sizes = [((2, 1, 1), 1000), ((4, 2, 2), 1000), ((4, 2, 2), 5000), ((4, 2, 2), 20_000), ((8, 2, 3), 2000)]
    for size, samples in sizes:
        one, two, processes = multi_start(record(random_model(0, *size), samples), size[0])
        print(
            f"{size} x {samples}: {one:.2f} s; threads {one / two:.2f}x, processes {one / processes:.2f}x", flush=True
        )


def start_up():
    if not SHARED.is_dir():
        print("Skipped: the hair dryer record in ../shared/data is absent.")
        return
    command = [
        sys.executable,
        "-m",
        "sysidkit",
        "fit",
        SHARED / "daisy/dryer.dat",
        "--inputs",
        "col1",
        "--outputs",
        "col2",
        "--order",
        "4",
    ]
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first ever", "warm", "warm", "warm"):
            began = time.perf_counter()
            subprocess.run(
                [*command, "-o", Path(cache, "fit.nc")],
                check=True,
                capture_output=True,
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            print(f"sysidkit fit on the hair dryer, {label}: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (passes, fit, scaling, threads, start_up)}
    for name in sys.argv[1:] or parts:
        parts[name]()
