"""The interface of a model: named parameters and what they mean. A model holds no fitting code."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.dataset import checked_dt
from sysidkit.errors import SysidError, unknown_name
from sysidkit.form.state_space import StateSpace, run_forward
from sysidkit.interfaces.parameter import checked_values, declarations, frozen

_set = object.__setattr__


@attrs.frozen
class Model(ABC):
    """An immutable model. Subclass it with `@attrs.frozen`, and declare its parameters with `sysidkit.parameter`.

    Other attrs fields are options: they are stored with a fit, but not fitted.
    """

    dt: float | None = attrs.field(default=None, kw_only=True, converter=attrs.converters.optional(checked_dt))
    """The sample time. A fitted model has that of its data."""

    def __attrs_post_init__(self) -> None:
        for name, value in checked_values(declarations(type(self)), self.parameters, self.features).items():
            _set(self, name, value)

    @abstractmethod
    def state_space(self) -> StateSpace | None:
        """The model in the core's form, or None if it has none and so needs an estimator of its own."""

    def features(self, u: Array) -> Array:
        """The weights phi_k(t) of the form's `C[k]`, as (samples, features).

        Row t may depend on `u[t]` and the options, but not on other rows or on the parameters.
        """
        return np.ones((len(u), 1))

    def simulate(self, u: Array, rng: np.random.Generator | None) -> Array:
        """The outputs of one experiment, with noise unless `rng` is None. A model without the form overrides this."""
        return run_forward(form_of(self, "Simulation"), u, self.features(u), rng)

    def with_state_space(self, form: StateSpace) -> Self | None:
        """A model of this family that is close to `form`, or None if there is no way to tell.

        A family that implements this can be fitted with no initial guess.
        """
        return None

    def pull_back(self, gradient: StateSpace) -> dict[str, Array]:
        """Turn a gradient with respect to the form into one with respect to the parameters.

        The default differentiates `state_space` numerically, which never touches the data.
        """
        result = {}
        for name, item in declarations(type(self)).items():
            value = np.array(getattr(self, name))
            result[name] = np.zeros(value.shape)
            for index in np.ndindex(value.shape):
                if item.covariance and index[1] > index[0]:
                    continue
                step = 1e-5 * (abs(value[index]) or np.abs(value).max() or 1.0)
                sides = [max(value[index] - step, item.lower), min(value[index] + step, item.upper)]
                entries = {index, index[::-1]} if item.covariance else {index}
                low, high = (_moved(self, name, entries, side) for side in sides)
                change = sum(np.vdot(slope, up - down) for slope, up, down in zip(gradient, high, low, strict=True))
                for entry in entries:
                    result[name][entry] = change / (sides[1] - sides[0]) / len(entries)
        return result

    @property
    def is_black_box(self) -> bool:
        """Whether the parameters are exactly the arrays of the form."""
        return False

    @property
    def parameters(self) -> dict[str, Array]:
        """The parameter arrays by name."""
        return {name: getattr(self, name) for name in declarations(type(self))}

    @property
    def options(self) -> dict[str, Any]:
        """The fields that are not parameters."""
        return {name: getattr(self, name) for name in _option_names(type(self))}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each named axis, "state", "input" and "output" among them."""
        sizes = {"state": 0, "input": 0, "output": 0}
        for name, item in declarations(type(self)).items():
            sizes.update(zip(item.dims, np.shape(getattr(self, name)), strict=True))
        if (form := self.state_space()) is not None:
            sizes.update(state=len(form.A), input=form.B.shape[1], output=len(form.D))
        return sizes

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters or options changed, checked like a new model."""
        fields = {*self.parameters, *self.options}
        for name in changes.keys() - fields:
            raise SysidError(unknown_name("parameter", name, fields))
        return attrs.evolve(self, **changes)

    def with_parameters(self, values: Mapping[str, Array]) -> Self:
        """Like `replace`, for use inside iterations: `values` are neither checked nor copied, and become read-only."""
        copy = object.__new__(type(self))
        for name in _field_names(type(self)):
            _set(copy, name, frozen(values[name]) if name in values else getattr(self, name))
        return copy


def form_of(model: Model, purpose: str) -> StateSpace:
    """The model's form, or an error that says what needed it."""
    form = model.state_space()
    if form is None:
        raise SysidError(f"{purpose} needs a model with the StateSpace form, and {type(model).__name__} has none.")
    return form


def _moved(model: Model, name: str, entries: set[tuple[int, ...]], value: float) -> StateSpace:
    array = np.array(getattr(model, name))
    for entry in entries:
        array[entry] = value
    return form_of(model.with_parameters({name: array}), "A gradient")


@functools.cache
def _field_names(family: type[Model]) -> tuple[str, ...]:
    return tuple(field.name for field in attrs.fields(family))


@functools.cache
def _option_names(family: type[Model]) -> tuple[str, ...]:
    return tuple(field.name for field in attrs.fields(family) if field.init and field.name not in declarations(family))
