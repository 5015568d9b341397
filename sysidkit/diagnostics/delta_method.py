"""The standard deviation of any smooth function of a fitted model."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.signals import digest
from sysidkit.diagnostics.information import spread
from sysidkit.errors import SysidError, SysidWarning
from sysidkit.fitting.objective import Objective
from sysidkit.fitting.scaling import rescale
from sysidkit.inference.pairing import aligned, paired
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model
from sysidkit.interfaces.problem import Problem
from sysidkit.models.stored import StoredModel
from sysidkit.parallel import single_blas_thread

Function = Callable[[Model], Mapping[str, Array]]
_STEP = 1e-6  # In coordinates of order one.
_OPEN = 1e-2  # A quantity is undetermined if a flat direction of unit length moves it by this share of its size.


def standard_deviations(
    fit: Fit | Model,
    data: xr.Dataset,
    function: Function,
    sizes: Mapping[str, Any] | None = None,
    estimator: Any = None,
) -> dict[str, Array]:
    """The standard deviation of each array that `function` gives, infinite where the data leave an entry open.

    `function` is called on the fitted model and on models very close to it, in the user's units and with the fit's
    delays, so it must vary smoothly: poles, say, have to come in the same order. `sizes` says, by name, how large a
    quantity typically is. The default is each entry's own magnitude, which does not suit one that is near zero.
    """
    return DeltaMethod.of(fit, data, estimator).deviations(function, sizes)


class DeltaMethod:
    """How far the data pin a fitted model down, worked out once for any number of functions of it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        with single_blas_thread, np.errstate(all="ignore"):
            self._scaling, scaled = rescale(problem)
            self._objective = Objective(scaled, scaled.model, guarded=problem.is_black_box)
            self._spread = spread(self._objective)

    @classmethod
    def of(cls, fit: Fit | Model, data: xr.Dataset, estimator: Any = None) -> "DeltaMethod":
        """For a fit and the record that it was fitted to."""
        signals = aligned(fit, data).signals
        provenance = getattr(fit, "provenance", {})
        model, estimator = paired(fit, signals, estimator, wants=("innovations",))
        if isinstance(model, StoredModel):
            raise SysidError(f"Intervals need the plugin of the model {model.family!r}. Install or register it.")
        if provenance.get("data_sha256") not in (None, digest(signals)):
            message = "These are not the data that the model was fitted to, so the intervals do not describe the fit."
            warnings.warn(message, SysidWarning, stacklevel=3)
        fixed = getattr(fit, "fixed", {})
        return cls(Problem(signals, model, True, estimator, fixed, ridge=provenance.get("ridge", 0.0)))

    def deviations(self, function: Function, sizes: Mapping[str, Any] | None = None) -> dict[str, Array]:
        """See `standard_deviations`."""
        with single_blas_thread, np.errstate(all="ignore"):
            centre = function(self.problem.model)
            sizes = {name: np.abs(value) for name, value in centre.items()} | dict(sizes or {})
            variance = {name: np.zeros(np.shape(value)) for name, value in centre.items()}
            for direction in self._spread.errors:
                for name, slope in self._slopes(function, direction).items():
                    variance[name] += slope**2
            for direction in self._spread.flat:
                for name, slope in self._slopes(function, direction).items():
                    is_open = np.abs(slope) > _OPEN * (sizes[name] + np.sqrt(variance[name]))
                    variance[name][is_open] = np.inf
            return {name: np.sqrt(value) for name, value in variance.items()}

    def _slopes(self, function: Function, direction: Array) -> dict[str, Array]:
        step = _STEP / np.abs(direction).max()
        low = function(self._model_at(self._objective.start - step * direction))
        high = function(self._model_at(self._objective.start + step * direction))
        return {name: (np.asarray(high[name]) - low[name]) / (2 * step) for name in high}

    def _model_at(self, vector: Array) -> Model:
        model = self._objective.model(vector)
        return self._scaling.restored(model) if self._scaling else model
