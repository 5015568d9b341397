"""Moves a black-box problem to units in which every signal is of order one, and its model back."""

from typing import Any

import attrs
import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.form.state_space import StateSpace, spectral_radius
from sysidkit.interfaces.held import Patterns, impose
from sysidkit.interfaces.model import Model, form_of
from sysidkit.interfaces.problem import Problem
from sysidkit.models.matrix_model import unchecked


@attrs.frozen(eq=False)
class _Affine:
    centre: Array
    spread: Array

    @classmethod
    def of(cls, values: Array, centred: Any) -> "_Affine":
        centre = np.where(centred, [np.nanmean(column) for column in values.T], 0.0)
        # Dividing by the largest value first keeps the squares in range.
        peak = np.array([np.nanmax(np.abs(column)) or 1.0 for column in values.T])
        spread = peak * np.sqrt([np.nanmean(column**2) for column in ((values - centre) / peak).T])
        return cls(centre, np.where(spread > 1e-14 * peak, spread, peak))

    def apply(self, values: Array) -> Array:
        return (values - self.centre) / self.spread


class Scaling:
    """A signal is centred only where the entries that absorb its mean are free, so held entries are merely scaled."""

    def __init__(self, model: Model, signals: Signals, held: Patterns, has_start: bool) -> None:
        self._model, self._held, features = model, held, signals.features(model)
        form = form_of(model, "Scaling")
        self._shapes = {name: value.shape for name, value in form._asdict().items()}
        first_C_is_free = "C" not in held or np.isnan(held["C"].reshape(form.C.shape)[0]).all()
        self._y = _Affine.of(signals.y, "output_offset" not in held)
        self._u = _Affine.of(signals.u, not {"state_offset", "output_offset"} & held.keys())
        absorbed = first_C_is_free and (features[:, 0] == 1).all()
        self._phi = _Affine.of(features, absorbed & (np.arange(features.shape[1]) > 0))
        u, y = self._u.spread, self._y.spread
        x = _state_spread(form, u) if has_start else self._state_spread_from_held(len(form.A))
        self._factors = StateSpace(
            A=x / x[:, None],
            B=u / x[:, None],
            C=self._phi.spread[:, None, None] * x / y[:, None],
            D=u / y[:, None],
            state_offset=1 / x,
            output_offset=1 / y,
            initial_mean=1 / x,
            initial_cov=1 / np.outer(x, x),
            process_cov=1 / np.outer(x, x),
            measurement_cov=1 / np.outer(y, y),
        )
        self.log_jacobian = -float((~np.isnan(signals.y)).sum(axis=0) @ np.log(y))
        """Add this to a scaled log-likelihood to get the user's."""

    def _state_spread_from_held(self, states: int) -> Array:
        """With no start, held entries of C or B are the only hint of the states' units."""
        spread = np.ones(states)
        if "B" in self._held:
            reach = np.abs(np.nan_to_num(self._held["B"]) * self._u.spread).max(axis=1)
            spread = np.where(reach > 0, reach, spread)
        if "C" in self._held:
            C = np.nan_to_num(self._held["C"]).reshape(self._shapes["C"])
            weight = np.abs(C * self._phi.spread[:, None, None] / self._y.spread[:, None]).max(axis=(0, 1))
            spread = np.divide(1, weight, out=spread, where=weight > 0)
        return spread

    def signals(self, signals: Signals) -> Signals:
        return Signals(self._u.apply(signals.u), self._y.apply(signals.y), signals.bounds, signals.dt)

    def held(self) -> dict[str, Array]:
        return {
            name: value.reshape(self._shapes[name]) * getattr(self._factors, name) for name, value in self._held.items()
        }

    def scaled(self, model: Model) -> Model:
        form = self._shifted(form_of(model, "Scaling"), 1.0)
        values = {name: value * factor for name, value, factor in zip(form._fields, form, self._factors, strict=True)}
        return unchecked(StateSpace(**values), self._features, model.dt)

    def restored(self, model: Model) -> Model:
        pairs = zip(form_of(model, "Scaling"), self._factors, strict=True)
        restored = self._model.with_state_space(self._shifted(StateSpace(*(a / b for a, b in pairs)), -1.0))
        assert restored is not None
        return impose(restored, self._held)

    def _shifted(self, form: StateSpace, sign: float) -> StateSpace:
        C = form.C.copy()
        C[0] += sign * np.tensordot(self._phi.centre, form.C, 1)
        return form._replace(
            C=C,
            state_offset=form.state_offset + sign * form.B @ self._u.centre,
            output_offset=form.output_offset + sign * (form.D @ self._u.centre - self._y.centre),
        )

    def _features(self, u: Array) -> Array:
        return self._phi.apply(self._model.features(u * self._u.spread + self._u.centre))


def _state_spread(form: StateSpace, input_spread: Array) -> Array:
    """Roughly how far the input and the noise move each state."""
    A = form.A / max(1.0, spectral_radius(form.A))
    reach = (form.B * input_spread**2) @ form.B.T + form.process_cov
    for _ in range(4):
        reach, A = reach + A @ reach @ A.T, A @ A
    variance = np.diag(reach)
    variance = np.where(variance > 0, variance, np.diag(form.initial_cov) + form.initial_mean**2)
    return np.sqrt(np.where(variance > 0, variance, 1.0))


def rescale(problem: Problem) -> tuple[Scaling | None, Problem]:
    """The problem as identifiers receive it, and the way back."""
    if not problem.is_black_box:
        return None, problem
    scaling = Scaling(problem.model, problem.signals, problem.fixed, problem.has_start)
    signals, model = scaling.signals(problem.signals), scaling.scaled(problem.model)
    return scaling, attrs.evolve(problem, signals=signals, model=model, fixed=scaling.held())
