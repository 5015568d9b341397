"""Physical models that the tests and benchmarks share, and records simulated from them."""

import attrs
import numpy as np

import sysidkit as sk


@attrs.frozen
class House(sk.GreyBox):
    """The wall (state 0) lies between the outside and the room (state 1), which is heated."""

    continuous = True
    hold = "linear"

    Ro: float = sk.parameter(default=0.01, lower=0, unit="K/W")
    Ri: float = sk.parameter(default=0.001, lower=0, unit="K/W")
    Cw: float = sk.parameter(default=1e7, lower=0, unit="J/K")
    Ci: float = sk.parameter(default=1e6, lower=0, unit="J/K")
    draughts: float = sk.parameter(default=1e-3, lower=0, unit="K/s^0.5")
    sensor: float = sk.parameter(default=0.01, lower=0, unit="K")
    wall: float = sk.parameter(default=25.0, unit="degC")

    def matrices(self):
        return {
            "A": [
                [-(1 / self.Ro + 1 / self.Ri) / self.Cw, 1 / (self.Ri * self.Cw)],
                [1 / (self.Ri * self.Ci), -1 / (self.Ri * self.Ci)],
            ],
            "B": [[1 / (self.Ro * self.Cw), 0], [0, 1 / self.Ci]],
            "C": [[0, 1]],
            "initial_mean": [self.wall, 26.7],
            "initial_cov": 0.01 * np.eye(2),
            "process_intensity": np.diag([self.draughts**2, 0]),
            "measurement_cov": self.sensor**2,
        }

    def derived(self):
        return {"heat_loss": (1 / (self.Ro + self.Ri), "W/K")}


@attrs.frozen
class Lag(sk.GreyBox):
    """A first-order lag. Its second input leaks through to the sensor, by a small amount that cannot be negative."""

    continuous = True

    lag: float = sk.parameter(default=5.0, lower=0, unit="s")
    gain: float = sk.parameter(default=2.0)
    leak: float = sk.parameter(default=0.02, lower=0)
    gusts: float = sk.parameter(default=0.01, lower=0)
    sensor: float = sk.parameter(default=0.04, lower=0)

    def matrices(self):
        return {
            "A": -1 / self.lag,
            "B": [[self.gain / self.lag, 0]],
            "C": 1,
            "D": [[0, self.leak]],
            "process_intensity": self.gusts,
            "measurement_cov": self.sensor,
        }

    def derived(self):
        return {"slope": (self.gain / self.lag, "1/s")}


def simulated(model, u, seed, steps=None):
    """With noise, on even time or with the given steps between the samples."""
    time = None if steps is None else np.cumsum(steps)
    return sk.simulate(model, sk.dataset(u, np.zeros(len(u)), model.dt, time=time), noise=True, seed=seed)


def lag_record(seed, samples=300, uneven=False, **values):
    """The second input is so weak that 300 samples give `leak` a standard error of 0.06."""
    rng = np.random.default_rng([seed, 1])
    u = np.column_stack([np.repeat(rng.choice([-1.0, 1.0], samples // 10), 10), 0.23 * rng.standard_normal(samples)])
    return simulated(Lag(**values), u, seed, rng.uniform(0.2, 1.8, samples) if uneven else None)


def house_record(seed, samples=400, uneven=False):
    """The house with `TRUE_HOUSE`'s values, sampled about every half hour."""
    rng = np.random.default_rng([seed, 1])
    steps = 1800 * rng.uniform(0.2, 1.8, samples) if uneven else np.full(samples, 1800.0)
    outside = 12 + 4 * np.sin(2 * np.pi * np.cumsum(steps) / 86400)
    heat = np.repeat(rng.choice([0.0, 1800.0], samples // 20), 20)
    return simulated(TRUE_HOUSE, np.column_stack([outside, heat]), seed, steps)


TRUE_HOUSE = House(Ro=0.0176, Ri=0.002, Cw=1.5e7, Ci=1.6e6, draughts=1.8e-3, sensor=0.034, wall=26.6)
