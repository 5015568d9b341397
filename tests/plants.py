"""Simulated plants with the faults of real ones."""

import numpy as np
import scipy.signal

import sysidkit as sk


def steps(rng, samples, hold=40, levels=(-1.0, 1.0)):
    """A random input that moves between `levels`, and stays for `hold` samples on average."""
    moves = np.cumsum(rng.random(samples) < 1 / hold)
    turns = np.cumsum(rng.integers(1, len(levels), moves[-1] + 1))
    return np.array(levels)[turns[moves] % len(levels)]


def lag(u, gain, time_constant, delay=0):
    """A first-order lag after a dead time, from rest at the first input."""
    pole = np.exp(-1 / time_constant)
    moved = scipy.signal.lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u - u[0])
    return gain * u[0] + moved


def resonance(u, gain, frequency, damping, dt=1.0, delay=0):
    """A second-order system after a dead time, from rest at the first input."""
    system = [gain * frequency**2], [1, 2 * damping * frequency, frequency**2]
    numerator, denominator, _ = scipy.signal.cont2discrete(system, dt)
    return gain * u[0] + scipy.signal.lfilter([0] * delay + list(numerator[0]), denominator, u - u[0])


def noisy(rng, u, y, noise, dt=1.0):
    return sk.dataset(u, y + noise * rng.standard_normal(np.shape(y)), dt)


def under_pi_control(rng, samples=3000, gain=1.5, time_constant=10, kp=1.0, ki=0.1, drift=0.01, noise=0.02, hold=150):
    """A lag with set-point steps and a random-walk disturbance."""
    pole = np.exp(-1 / time_constant)
    target = steps(rng, samples, hold)
    disturbance = np.cumsum(drift * rng.standard_normal(samples)) + noise * rng.standard_normal(samples)
    u, y = np.zeros((2, samples))
    x = integral = 0.0
    for t in range(samples):
        y[t] = x + disturbance[t]
        integral += ki * (target[t] - y[t])
        u[t] = kp * (target[t] - y[t]) + integral
        x = pole * x + gain * (1 - pole) * u[t]
    return sk.dataset(u, y)


def levitated(rng, samples=3000, gain=-2000.0, pole=40.0, dt=0.004, noise=1e-3, hold=100):
    """gain / (s^2 - pole^2), held up by a PD controller that follows set-point steps."""
    system = np.array([[0, 1], [pole**2, 0]]), np.array([[0], [gain]]), np.eye(1, 2), np.zeros((1, 1))
    A, B, *_ = scipy.signal.cont2discrete(system, dt)
    kp, kd = 3 * pole**2 / gain, 2 * pole / gain
    target = 0.1 * steps(rng, samples, hold)
    u, y = np.zeros((2, samples))
    x = np.zeros(2)
    for t in range(samples):
        y[t] = x[0] + noise * rng.standard_normal()
        u[t] = kp * (target[t] - y[t]) - kd * (y[t] - y[max(t - 1, 0)]) / dt
        x = A @ x + B[:, 0] * u[t]
    return sk.dataset(u, y, dt)


def step_response(model, samples, channel=0):
    """How the first output answers a unit step of one input from 0, by two simulations."""
    rest = np.zeros((samples + 1, model.sizes["input"]))
    stepped = rest.copy()
    stepped[1:, channel] = 1
    return (model.simulate(stepped, None) - model.simulate(rest, None))[1:, 0]


def step_error(model, plant, samples=150, channel=0):
    """The relative error of the step response. `plant` maps an input to its noise-free output."""
    truth = plant(np.r_[0.0, np.ones(samples)])[1:]
    return np.linalg.norm(step_response(model, samples, channel) - truth) / np.linalg.norm(truth)
