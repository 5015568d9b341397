"""The likelihood as a function of one unconstrained vector, for optimisers."""

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import NumericalError
from sysidkit.fitting.coordinates import Covariance, Entries
from sysidkit.form import first_state, penalties
from sysidkit.form.state_space import StateSpace
from sysidkit.interfaces.model import Model, form_of
from sysidkit.interfaces.parameter import declarations
from sysidkit.interfaces.problem import Problem
from sysidkit.models.matrix_model import MatrixModel
from sysidkit.parallel import raise_if_interrupted

_JACOBIAN_ENTRIES = 20_000_000
_TIED = ("A", "process_cov", "initial_cov")


class Point(NamedTuple):
    """A vector and what it is worth. `value`, the quantity to maximise, is -inf where the model is not valid."""

    vector: Array
    model: Model
    value: float
    log_likelihood: float
    gradient: Array | None = None


class Objective:
    """Coordinates around a model, in which every vector honours the held entries, bounds and covariances.

    Entries of the vector are of order one, and `start` is the given model's. `Objective(problem, model)(vector)` is
    the value to maximise: the log-likelihood, less the ridge prior and weak barriers at instability (under `stable`)
    and at a singular `measurement_cov`. `guarded=False` drops that last barrier and the bound on `initial_cov`.
    """

    def __init__(self, problem: Problem, model: Model, guarded: bool = True) -> None:
        self._problem, self._model = problem, model
        scaled = problem.is_black_box
        maps: dict[str, Entries | Covariance] = {}
        values, self._tied = model.parameters, None
        if guarded and problem.is_unbounded and isinstance(model, MatrixModel):
            self._tied = np.zeros(values["initial_cov"].shape)
            for index in problem.free_blocks("initial_cov") or []:
                self._tied[np.ix_(index, index)] = 1.0
            values["initial_cov"] = values["initial_cov"] - self._tied * problem.least_initial_cov(model)
            if self._tied.all() and len(problem.signals.bounds) == 2 and "initial_mean" not in problem.fixed:
                # One experiment and a free mean: the optimum is on the bound, so it needs no coordinates.
                self._model = model.with_parameters({"initial_cov": 1e-14 * np.diag(np.diag(values["process_cov"]))})
                del values["initial_cov"]
        elif guarded and problem.is_unbounded:
            del values["initial_cov"]  # A physical basis cannot be rescaled, so holding it at its start is enough.
        for name, value in values.items():
            declared, pattern = declarations(type(model))[name], problem.held(name)
            if not np.isnan(pattern).any():
                continue
            if not declared.covariance:
                maps[name] = Entries(value, pattern, declared, scaled)
            elif name == "measurement_cov":
                maps[name] = Covariance(value, pattern, problem.least_noise(model), scaled=False)
            else:
                maps[name] = Covariance(value, pattern, np.zeros(len(value)), scaled)
        self.start: Array = np.concatenate([np.empty(0), *(item.start for item in maps.values())])
        edges = itertools.pairwise(itertools.accumulate((len(item.start) for item in maps.values()), initial=0))
        self._maps = [(name, item, slice(*edge)) for (name, item), edge in zip(maps.items(), edges, strict=True)]
        self._lifted = guarded and "measurement_cov" in maps and np.diag(problem.held("measurement_cov")).all()
        self._capped = guarded and _can_outgrow_initial_cov(problem, model)
        self._exact = problem.estimator.provides("gradient")

    def model(self, vector: Array) -> Model:
        return self._assemble({name: item.value(vector[part]) for name, item, part in self._maps})

    def _assemble(self, values: dict[str, Array]) -> Model:
        if self._tied is not None:
            A, Q, excess = (values.get(name, getattr(self._model, name)) for name in _TIED)
            values = values | {"initial_cov": excess + self._tied * first_state.least_initial_cov(A, Q)}
        return self._model.with_parameters(values)

    def _slopes(self, model: Model) -> tuple[float, dict[str, Array]]:
        value, slopes = self._problem.estimator.gradient(model, self._problem.signals)
        if self._tied is not None:
            A, Q, _ = (getattr(model, name) for name in _TIED)
            d_A, d_Q = first_state.pull_back(A, Q, self._tied * slopes["initial_cov"])
            slopes = slopes | {"A": slopes["A"] + d_A, "process_cov": slopes["process_cov"] + d_Q}
        if self._lifted:
            lift = penalties.noise_barrier_slope(getattr(model, "measurement_cov"))  # noqa: B009
            slopes = slopes | {"measurement_cov": slopes["measurement_cov"] + lift}
        return value, slopes

    def __call__(self, vector: Array) -> float:
        return self.evaluate(vector).value

    def evaluate(self, vector: Array, gradient: bool = False) -> Point:
        """The value at `vector`, and on request its gradient: exact if the estimator has one, else by differences."""
        raise_if_interrupted()
        problem, slope = self._problem, None
        with np.errstate(all="ignore"):
            model = self.model(vector)
            try:
                penalty, penalty_slope = self._penalty(model)
                if self._lifted:
                    penalty += penalties.noise_barrier(getattr(model, "measurement_cov"))  # noqa: B009
                if gradient and self._exact:
                    log_likelihood, slopes = self._slopes(model)
                    if penalty_slope:
                        slopes = {name: value - penalty_slope[name] for name, value in slopes.items()}
                    slope = self._gather(vector, slopes)
                else:
                    log_likelihood = problem.estimator.log_likelihood(model, problem.signals)
                    if gradient and math.isfinite(log_likelihood):
                        slope = self._differences(vector, log_likelihood - penalty)
                if math.isfinite(log_likelihood) and (slope is None or np.isfinite(slope).all()):
                    return Point(vector, model, log_likelihood - penalty, log_likelihood, slope)
            except (NumericalError, np.linalg.LinAlgError, OverflowError):
                pass
        return Point(vector, model, -math.inf, -math.inf)

    def _gather(self, vector: Array, slopes: dict[str, Array]) -> Array:
        result = np.empty(len(vector))
        for name, item, part in self._maps:
            result[part] = item.gradient(vector[part], slopes[name])
        return result

    def _penalty(self, model: Model) -> tuple[float, dict[str, Array]]:
        """The ridge prior and the barriers on the dynamics, and their gradient."""
        problem = self._problem
        if not (problem.ridge or problem.stable or self._capped):
            return 0.0, {}
        form = form_of(model, "stable or ridge")
        terms = [penalties.ridge(form, problem.ridge)] if problem.ridge else []
        terms += [penalties.barrier(form)] if problem.stable else []
        terms += [penalties.scale_barrier(form)] if self._capped else []
        total = sum(value for value, _ in terms)
        if not math.isfinite(total):
            raise NumericalError("The model is past a barrier.")
        slopes = StateSpace(*(np.sum(parts, axis=0) for parts in zip(*(slope for _, slope in terms), strict=True)))
        return total, model.pull_back(slopes)

    def _differences(self, vector: Array, value: float) -> Array:
        result = np.zeros(len(vector))
        for i, step in enumerate(1e-6 * np.eye(len(vector))):
            sides = [
                side for side in ((self(vector + step) - value), (value - self(vector - step))) if math.isfinite(side)
            ]
            result[i] = np.mean(sides) / 1e-6 if sides else 0.0
        return result

    @property
    def names(self) -> list[str]:
        """The parameter that each entry of the vector belongs to."""
        return [name for name, item, _ in self._maps for _ in item.start]

    def information(self, vector: Array, precise: bool = False) -> Array | None:
        """The Fisher information, or None if the estimator gives no innovations.

        It costs one filter pass for each entry of the vector, or two if `precise`.
        """
        estimator, signals = self._problem.estimator, self._problem.signals
        if not estimator.provides("innovations"):
            return None
        values = {name: item.value(vector[part]) for name, item, part in self._maps}
        seen = np.flatnonzero(~np.isnan(signals.y))
        # A long record is thinned, except for its first rows, which alone tell of the initial state.
        stride = -(-2 * len(seen) * len(vector) // _JACOBIAN_ENTRIES)
        if stride > 1:
            seen = np.concatenate([seen[:100], np.sort(np.random.default_rng(0).permutation(seen[100:])[::stride])])

        def innovations(changes: dict[str, Array]) -> list[Array]:
            raise_if_interrupted()
            return [part.take(seen) for part in estimator.innovations(self._assemble(values | changes), signals)]

        centre, step = innovations({}), 1e-5 if precise else 1e-7
        jacobian, steps = np.zeros((len(vector), 2, len(seen))), step * np.eye(len(vector))
        for name, item, part in self._maps:
            for i in range(part.start, part.stop):
                with contextlib.suppress(NumericalError):
                    low = innovations({name: item.value((vector - steps[i])[part])}) if precise else centre
                    jacobian[i] = innovations({name: item.value((vector + steps[i])[part])})
                    jacobian[i] -= low
        weight = np.where(np.arange(len(seen)) < 100, 1.0, math.sqrt(stride)) / step / (1 + precise)
        jacobian *= [weight / np.sqrt(centre[1]), weight / centre[1] / math.sqrt(2)]
        rows = jacobian.reshape(len(vector), -1)
        return rows @ rows.T

    def curvature(self, vector: Array) -> Array | None:
        """A positive semi-definite stand-in for minus the Hessian: `information`, plus the maps' and penalties' own."""
        result, model = self.information(vector), self.model(vector)
        if result is None:
            return None
        if self._exact:
            slopes = self._slopes(model)[1]
            for name, item, part in self._maps:
                result[part, part] += item.curvature(vector[part], slopes[name])
        if penalty_slope := self._penalty(model)[1]:
            prior, here = np.zeros_like(result), self._gather(vector, penalty_slope)
            for i, moved in enumerate(vector + 1e-8 * np.eye(len(vector))):
                with contextlib.suppress(NumericalError):
                    prior[i] = (self._gather(moved, self._penalty(self.model(moved))[1]) - here) / 1e-8
            bends, directions = np.linalg.eigh((prior + prior.T) / 2)
            result += (directions * np.maximum(bends, 0)) @ directions.T
        return result


def _can_outgrow_initial_cov(problem: Problem, model: Model) -> bool:
    """Whether `initial_cov` is held above its bound while nothing else fixes the scale of the states."""
    if not problem.is_black_box or "initial_cov" not in problem.fixed or np.isnan(problem.fixed["initial_cov"]).any():
        return False
    sets_scale = any(
        np.nan_to_num(problem.held(name)).any() for name in ("B", "C", "process_cov", "state_offset", "initial_mean")
    )
    can_spike = np.isnan(problem.held("measurement_cov")).any() and len(problem.signals.bounds) - 1 <= len(
        problem.held("A")
    )
    return bool(can_spike and not sets_scale and math.isfinite(penalties.scale_barrier(form_of(model, "A fit"))[0]))
