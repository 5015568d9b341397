"""The base of models that map physical parameters to matrices, and their exact discretisation."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy.linalg

from sysidkit.arrays import Array
from sysidkit.errors import NumericalError, SysidError, unknown_name
from sysidkit.form.description import DIMS
from sysidkit.form.state_space import StateSpace
from sysidkit.interfaces.model import Model
from sysidkit.interfaces.parameter import is_built_in
from sysidkit.models.matrix_model import BareForm, affine_features, constant_features, form_parameter


@attrs.frozen
class GreyBox(Model):
    """A model written in physical parameters. A subclass declares them and implements `matrices`."""

    continuous: ClassVar[bool] = False
    """Whether `matrices` describes dx/dt. It is then discretised exactly, with the input held between samples."""

    initial_means: Array | None = form_parameter("initial_means")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        given = self.matrices()
        valid = {*DIMS, "process_intensity"} if self.continuous else set(DIMS)
        try:
            for key in given.keys() - valid:
                raise SysidError(unknown_name("matrix", key, valid))
            for key in sorted({"A", "C", "measurement_cov"} - given.keys()):
                raise SysidError(f"{key} is missing.")
            form, intensity = _completed(given)
            BareForm(**form._asdict(), source=self)
            BareForm(**form._replace(process_cov=intensity)._asdict(), source=self)
        except (SysidError, ValueError) as error:
            raise SysidError(f"{type(self).__name__}.matrices: {error}") from error

    @abstractmethod
    def matrices(self) -> Mapping[str, Any]:
        """The entries of `StateSpace` by name. `A`, `C` and `measurement_cov` are required, and the rest default to 0.

        `C` is (outputs, states) for a linear observation and (inputs + 1, outputs, states) for a bilinear one.
        In continuous time `A`, `B` and `state_offset` give dx/dt, and `process_intensity` is the spectral density of
        white noise on it; `process_cov` is noise added once a sample, in either case.
        """

    def features(self, u: Array) -> Array:
        return affine_features(u) if len(_completed(self.matrices())[0].C) > 1 else constant_features(u)

    def state_space(self) -> StateSpace:
        form, intensity = _completed(self.matrices())
        if self.initial_means is not None and is_built_in(type(self), "initial_means"):
            form = form._replace(initial_means=self.initial_means)
        if not self.continuous:
            return form
        if self.dt is None:
            raise SysidError(f"{type(self).__name__} is in continuous time: give it a sample time with dt=.")
        A, drive, noise = discretise(form.A, np.column_stack([form.B, form.state_offset]), intensity, self.dt)
        return form._replace(A=A, B=drive[:, :-1], state_offset=drive[:, -1], process_cov=form.process_cov + noise)

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes if self.dt is not None or not self.continuous else self.replace(dt=1.0).sizes


def _completed(given: Mapping[str, Any]) -> tuple[StateSpace, Array]:
    arrays = {key: np.array(value, dtype=float, ndmin=len(DIMS.get(key, DIMS["A"]))) for key, value in given.items()}
    inputs = next((arrays[key].shape[1] for key in ("B", "D") if key in arrays), 0)
    sizes = {"state": len(arrays["A"]), "input": inputs, "output": len(arrays["measurement_cov"])}
    intensity = arrays.pop("process_intensity", np.zeros_like(arrays["A"]))
    zeros = {key: np.zeros([sizes[dim] for dim in dims]) for key, dims in DIMS.items() if key not in arrays}
    return StateSpace(**arrays, **zeros), intensity


def discretise(A: Array, B: Array, intensity: Array, dt: float) -> tuple[Array, Array, Array]:
    """exp(A dt), the zero-order-hold input matrix, and the covariance that white noise builds up over `dt`.

    Van Loan's block exponential holds exp(-A dt), which overflows for a stiff system. So it is taken over a short
    step, which is then doubled up to `dt`.
    """
    if not np.isfinite(A * dt).all():
        raise NumericalError("The continuous-time A is not finite.")
    states = len(A)
    A, (scale, _) = scipy.linalg.matrix_balance(A * dt, permute=False, separate=True)
    noise = intensity * dt / scale / scale[:, None]
    size = np.abs(noise).max() or 1.0
    doublings = max(0, math.frexp(np.abs(A).sum(axis=0).max())[1])
    block = np.zeros((3 * states, 3 * states))
    first, second, third = (slice(i * states, (i + 1) * states) for i in range(3))
    block[first, first], block[first, second], block[first, third] = A, noise / size, np.eye(states)
    block[second, second] = -A.T
    exponential = scipy.linalg.expm(block / 2.0**doublings)
    step, integral = exponential[first, first], exponential[first, third]
    noise = exponential[first, second] @ step.T
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            step, integral, noise = step @ step, integral + step @ integral, noise + step @ noise @ step.T
        restore = scale[:, None] / scale
        return step * restore, integral * restore @ B * dt, (noise + noise.T) / 2 * size * scale * scale[:, None]
