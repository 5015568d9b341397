"""What an identifier is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor

import attrs
import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.errors import SysidError
from sysidkit.form import first_state, penalties
from sysidkit.form.state_space import StateSpace, spectral_radius
from sysidkit.interfaces.estimator import StateEstimator
from sysidkit.interfaces.held import covariance_blocks, impose
from sysidkit.interfaces.model import Model, form_of

_LEAST_NOISE = 1e-13  # Of an output's variance.


@attrs.frozen(eq=False)
class Problem:
    """A record, a model family, an estimator and constraints.

    A black-box problem arrives rescaled, with signals of order one and `C` always 3-D, and its result is scaled back.
    Any other stays in the user's units.
    """

    signals: Signals
    model: Model
    """The start if `has_start`; otherwise a placeholder that only gives the family and sizes."""
    has_start: bool
    estimator: StateEstimator
    fixed: Mapping[str, Array] = attrs.Factory(dict)
    """For each parameter with held entries, their values, with NaN for the free ones."""
    stable: bool = False
    ridge: float = 0.0
    seed: int = 0
    executor: Executor | None = None

    @property
    def is_black_box(self) -> bool:
        """Whether the parameters are exactly the matrices of `StateSpace`."""
        return self.model.is_black_box

    def held(self, name: str) -> Array:
        """The held values of a parameter, with NaN for its free entries."""
        return self.fixed[name] if name in self.fixed else np.full(np.shape(getattr(self.model, name)), np.nan)

    def free_blocks(self, name: str) -> list[np.ndarray[tuple[int], np.dtype[np.intp]]] | None:
        """The indexes of a covariance's free diagonal blocks, or None if a block is only partly held."""
        blocks, loose = covariance_blocks(self.held(name))
        return None if loose.any() else blocks

    def start(self) -> Model:
        """The given start, or else the estimate of the identifier `subspace`. It meets the constraints."""
        if self.has_start:
            return self.admit(self.model)
        from sysidkit.fitting.start import start_from_data  # Upward on purpose: a convenience for identifiers.

        return start_from_data(self)

    def starting_from(self, model: Model) -> Problem:
        return attrs.evolve(self, model=model, has_start=True)

    def admit(self, model: Model) -> Model:
        """The model with the held entries written in and, under `stable`, its poles drawn inside the unit circle."""
        model = impose(model, self.fixed)
        if self.is_black_box:
            free = np.isnan(self.held("A"))
            for _ in range(200):
                if self.allows(model):
                    break
                A = model.parameters["A"]
                model = model.with_parameters({"A": np.where(free, A * min(0.99, 0.999 / spectral_radius(A)), A)})
        if not self.allows(model):
            raise SysidError(
                "stable=True needs a stable start, but the initial model or the held entries of A are not."
            )
        return model

    def allows(self, model: Model) -> bool:
        """Whether the model meets `stable`."""
        return not self.stable or spectral_radius(form_of(model, "stable=True").A) < penalties.MAX_RADIUS

    def penalty(self, model: Model) -> float:
        """The ridge prior's cost in nats. An identifier maximises the log-likelihood less this."""
        return penalties.ridge(form_of(model, "ridge"), self.ridge)[0] if self.ridge else 0.0

    def penalty_terms(self, form: StateSpace) -> tuple[StateSpace, Array]:
        """The gradient of `penalty`, and the matrix W that makes it the sum over k >= 1 of tr(C[k] W C[k]') / 2."""
        steps = penalties.reached(form)
        return penalties.ridge(form, self.ridge)[1], self.ridge * np.einsum("jau,jbu->ab", steps, steps)

    def least_noise(self, model: Model) -> Array:
        """Variances, one for each output, under which rounding takes over. A fit keeps `measurement_cov` above them."""
        floor = _LEAST_NOISE * (1.0 if self.is_black_box else np.nanvar(self.signals.y, axis=0))
        return np.minimum(floor, np.diag(model.parameters["measurement_cov"]))

    @property
    def is_unbounded(self) -> bool:
        """Whether the likelihood would grow without bound if `initial_cov` were left to shrink freely."""
        return all(
            name in self.model.parameters and np.isnan(self.held(name)).any()
            for name in ("initial_cov", "measurement_cov")
        ) and len(self.signals.bounds) - 1 <= len(self.model.parameters["initial_cov"])

    def least_initial_cov(self, model: Model) -> Array:
        """The floor of a `MatrixModel`'s `initial_cov` when the problem `is_unbounded`: n steps of process noise."""
        return first_state.least_initial_cov(model.parameters["A"], model.parameters["process_cov"])
