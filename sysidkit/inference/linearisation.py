"""A model's small-signal behaviour around a constant input."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sysidkit.arrays import Array, as_floats
from sysidkit.errors import SysidError, unknown_name
from sysidkit.inference.estimation import as_model
from sysidkit.interfaces.model import Model, form_of


class Linearised(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    def step(self, samples: int) -> Array:
        """(time, output, input): the response to a small step, for each unit of it."""
        x, response = np.zeros(self.B.shape), np.empty((samples, *self.D.shape))
        for t in range(samples):
            response[t], x = self.C @ x + self.D, self.A @ x + self.B
        return response

    def frequency(self, angles: Array) -> Array:
        """(frequency, output, input), complex. `angles` are in radians a sample."""
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None]) + self.D


def checked_point(subject: Any, operating_point: Any) -> Array:
    """The operating point as one value for each input. A fit also takes a mapping of its input names."""
    model = as_model(subject)
    count = model.sizes["input"]
    if operating_point is None:
        if len(form_of(model, "Linearising").C) > 1:
            raise SysidError("This model's gain depends on the input. Give operating_point, one value for each input.")
        return np.zeros(count)
    if isinstance(operating_point, Mapping):
        names = list(getattr(subject, "inputs", ()))
        for name in operating_point.keys() - names:
            raise SysidError(f"operating_point: {unknown_name('input', name, names)}")
        operating_point = [operating_point[name] for name in names if name in operating_point]
    point = np.atleast_1d(as_floats(operating_point, "operating_point"))
    if point.shape != (count,) or not np.isfinite(point).all():
        raise SysidError(
            f"operating_point needs one finite value for each of the {count} inputs, not {point.tolist()}."
        )
    return point


def linearise(model: Model, point: Array) -> Linearised:
    """Around the steady state for the input `point`. The features' slope times that state adds to D."""
    form, steps = form_of(model, "Linearising"), 1e-5 * np.where(point != 0, np.abs(point), 1.0)
    slopes = (model.features(point + np.diag(steps)) - model.features(point - np.diag(steps))) / (2 * steps[:, None])
    C, D = np.tensordot(model.features(point[None])[0], form.C, 1), form.D.copy()
    if slopes.any():
        if np.abs(np.linalg.eigvals(form.A) - 1).min() < 1e-12:
            raise SysidError("The model has a pole at 1, so it has no steady state to linearise around.")
        steady = np.linalg.solve(np.eye(len(form.A)) - form.A, form.B @ point + form.state_offset)
        D += (slopes @ (form.C @ steady)).T
    return Linearised(form.A.copy(), form.B.copy(), C, D)
