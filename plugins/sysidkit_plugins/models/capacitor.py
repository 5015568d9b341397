"""Example 2 of Liu and Khosravi."""

from typing import Any, ClassVar

import attrs

import sysidkit as sk


@attrs.frozen
class Capacitor(sk.GreyBox):
    """A non-ideal capacitor: voltage V in, heat alpha I_L V out, with the state [I_L, V_c]."""

    continuous: ClassVar[bool] = True

    R_s: float = sk.parameter(default=40.0, lower=0, unit="ohm")
    L: float = sk.parameter(default=50e-9, lower=0, unit="H")
    C: float = sk.parameter(default=50e-12, lower=0, unit="F")
    R_p: float = sk.parameter(default=1e3, lower=0, unit="ohm")
    alpha: float = sk.parameter(default=0.1, lower=0)
    initial_mean: sk.Array = sk.parameter("state", default=[0.0, 0.0])
    initial_cov: sk.Array = sk.parameter("state", "state", default=1e-3, covariance=True)
    process_cov: sk.Array = sk.parameter("state", "state", default=1e-3, covariance=True)
    measurement_cov: sk.Array = sk.parameter("output", "output", default=[[1e-4]], covariance=True)

    def matrices(self) -> dict[str, Any]:
        return {
            "A": [[-self.R_s / self.L, -1 / self.L], [1 / self.C, -1 / (self.C * self.R_p)]],
            "B": [[1 / self.L], [0]],
            "C": [[[0, 0]], [[self.alpha, 0]]],
            "initial_mean": self.initial_mean,
            "initial_cov": self.initial_cov,
            "process_cov": self.process_cov,  # Per sample, as the paper states it.
            "measurement_cov": self.measurement_cov,
        }
