"""The base of black-box families, whose parameters are the form's own matrices."""

from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import SysidError
from sysidkit.form.state_space import StateSpace
from sysidkit.interfaces.model import Model
from sysidkit.interfaces.parameter import parameter


@attrs.frozen
class MatrixModel(Model):
    """A model whose parameters are the matrices of `StateSpace`. A subclass only says what `features` are.

    Every identifier fits such a model, with no initial guess.
    """

    A: Array = parameter("state", "state", start=0)
    B: Array = parameter("state", "input", default=0)
    C: Array = parameter("feature", "output", "state", start=0)
    D: Array = parameter("output", "input", default=0)
    state_offset: Array = parameter("state", default=0)
    output_offset: Array = parameter("output", default=0)
    initial_mean: Array = parameter("state", default=0)
    initial_cov: Array = parameter("state", "state", covariance=True, start=1)
    process_cov: Array = parameter("state", "state", covariance=True, start=1)
    measurement_cov: Array = parameter("output", "output", covariance=True, start=1)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not self.A.size or not self.measurement_cov.size:
            raise SysidError("A model needs at least one state and one output, but A or measurement_cov is empty.")

    def state_space(self) -> StateSpace | None:
        return StateSpace(
            self.A,
            self.B,
            self.C.reshape(-1, *self.C.shape[-2:]),
            self.D,
            self.state_offset,
            self.output_offset,
            self.initial_mean,
            self.initial_cov,
            self.process_cov,
            self.measurement_cov,
        )

    @property
    def is_black_box(self) -> bool:
        return type(self).state_space is MatrixModel.state_space and self.parameters.keys() == set(StateSpace._fields)

    def with_state_space(self, form: StateSpace) -> Self:
        return self.with_parameters(self.pull_back(form))

    def pull_back(self, gradient: StateSpace) -> dict[str, Array]:
        return gradient._asdict() | {"C": gradient.C.reshape(self.C.shape)}


@attrs.frozen
class BareForm(MatrixModel):
    """Any form with any features, as a model: the core's stand-in for a model that it rescales or restarts."""

    weights: Callable[[Array], Array] = attrs.field(kw_only=True, repr=False)

    def features(self, u: Array) -> Array:
        return self.weights(u)


def unchecked(form: StateSpace, weights: Callable[[Array], Array], dt: float | None) -> BareForm:
    """A `BareForm` for matrices that are known to be valid."""
    model = object.__new__(BareForm)
    for name, value in (("weights", weights), ("dt", dt)):
        object.__setattr__(model, name, value)
    return model.with_parameters(form._asdict())


def bare(model: Model) -> Model:
    """The model's form as a model in which every matrix can be set, or the model itself if it has no form."""
    form = model.state_space()
    return model if form is None else unchecked(form, model.features, model.dt)


def constant_features(u: Array) -> Array:
    return np.ones((len(u), 1))


def affine_features(u: Array) -> Array:
    return np.column_stack([np.ones(len(u)), u])
