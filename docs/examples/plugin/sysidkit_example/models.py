"""One model that has the core's form, and one that does not."""

import attrs
import numpy as np

import sysidkit as sk


@attrs.frozen
class QuadraticObservation(sk.MatrixModel):
    """Linear dynamics observed through a matrix that is quadratic in each input."""

    def features(self, u: sk.Array) -> sk.Array:
        return np.column_stack([np.ones(len(u)), u, u**2])


@attrs.frozen
class SaturatingSensor(sk.MatrixModel):
    """A linear system read by a sensor that saturates: y = limit tanh(z / limit) + v, with z the linear output."""

    default_estimator = "extended_kalman"

    C: sk.Array = sk.parameter("output", "state", start=0)
    limit: float = sk.parameter(default=5.0, lower=0)

    def state_space(self) -> None:
        return None  # So `kalman` and `em` refuse it, and it needs an estimator of its own.

    def observe(self, x: sk.Array, u: sk.Array) -> tuple[sk.Array, sk.Array]:
        """The noise-free output, and its Jacobian with respect to the state."""
        level = np.tanh((self.C @ x + self.D @ u + self.output_offset) / self.limit)
        return self.limit * level, (1 - level**2)[:, None] * self.C

    def simulate(self, u: sk.Array, rng: np.random.Generator | None) -> sk.Array:
        def noise(cov: sk.Array, count: int) -> sk.Array:
            zero = np.zeros(len(cov))
            return np.tile(zero, (count, 1)) if rng is None else rng.multivariate_normal(zero, cov, count)

        x, y = self.initial_mean + noise(self.initial_cov, 1)[0], noise(self.measurement_cov, len(u))
        for t, disturbance in enumerate(noise(self.process_cov, len(u))):
            y[t] += self.observe(x, u[t])[0]
            x = self.A @ x + self.B @ u[t] + self.state_offset + disturbance
        return y
