"""Gathers the checks that apply to a component."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import xarray as xr

from sysidkit.errors import SysidError, SysidWarning
from sysidkit.files.atomic import PathLike
from sysidkit.interfaces.model import Model
from sysidkit.plugin_system import registry
from sysidkit.plugin_system.components import create, create_model
from sysidkit.plugin_system.registry import Default
from sysidkit.testing import estimators, identifiers, models, readers, steps
from sysidkit.testing.case import Case, gradient, options_round_trip, pickling

Function = Callable[[Case], None]


@attrs.frozen
class Check:
    """One named check. Calling it raises `AssertionError`, with the cause, if the component fails it."""

    name: str
    _function: Function
    _case: Case

    def __call__(self) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SysidWarning)
                self._function(attrs.evolve(self._case))
        except Exception as error:
            cause = error if isinstance(error, AssertionError) else f"{type(error).__name__}: {error}"
            raise AssertionError(f"{type(self._case.component).__name__} fails {self.name}. {cause}") from error

    def __str__(self) -> str:
        return self.name


def _functions(kind: str, case: Case) -> list[Function]:
    provides = case.estimator.provides
    if kind == "model":
        with_form = [models.valid_form, models.features_by_row] * (case.model.state_space() is not None)
        evaluated = [gradient] * provides("gradient") + [models.simulation_matches_likelihood] * provides("innovations")
        return [
            models.immutable,
            models.determinism,
            models.input_unchanged,
            models.storage_round_trip,
            *with_form,
            *evaluated,
        ]
    if kind == "estimator":
        optional = gradient, estimators.innovations, estimators.smooth, estimators.moments
        required = (
            estimators.missing_data,
            estimators.experiments_add,
            estimators.determinism,
            estimators.input_unchanged,
        )
        return [*required, *(function for function in optional if provides(function.__name__))]
    if kind == "identifier":
        return [
            identifiers.true_likelihood,
            identifiers.never_worse,
            identifiers.held_entries,
            identifiers.missing_data,
            identifiers.determinism,
            identifiers.input_unchanged,
            identifiers.storage_round_trip,
        ]
    if kind == "step":
        return [steps.declares_results, steps.determinism, steps.input_unchanged]
    if case.path is None:
        raise SysidError("To check a reader, give the path of a sample file.")
    return [readers.claims_only_its_own, readers.columns, readers.determinism, readers.input_unchanged]


def _standard_model() -> Model:
    return create_model(
        Default("bilinear_observation"),
        A=[[0.7, -0.4], [0.4, 0.6]],
        B=[[1.0], [-0.5]],
        C=[[[1.0, -0.3], [0.2, 0.8]], [[0.4, 0.3], [-0.3, 0.1]]],
        initial_cov=[[0.5, 0.1], [0.1, 0.5]],
        process_cov=[[0.04, 0.01], [0.01, 0.04]],
        measurement_cov=[[0.1, 0.03], [0.03, 0.1]],
    )


def checks(
    component: Any,
    *,
    model: Model | None = None,
    estimator: Any = None,
    data: xr.Dataset | None = None,
    path: PathLike | None = None,
) -> list[Check]:
    """The checks for an instance of a model, estimator, identifier, reader or step.

    Parameters
    ----------
    model, estimator
        What to try the component with. The default model is a small bilinear one.
    data
        A record. By default one is simulated from the model.
    path
        For a reader, a sample file.
    """
    kind = next((kind for kind in registry.INTERFACES if isinstance(component, registry.interface(kind))), None)
    if kind is None:
        raise SysidError(f"Give an instance of one of {', '.join(registry.INTERFACES.values())}, not {component!r}.")
    model = component if kind == "model" else model or _standard_model()
    estimator = component if kind == "estimator" else estimator or model.default_estimator or Default("kalman")
    case = Case(
        component,
        model,
        create("estimator", estimator),
        data,
        None if path is None else Path(path),
    )
    return [
        Check(function.__name__, function, case) for function in (pickling, options_round_trip, *_functions(kind, case))
    ]


def suite(component: Any, **context: Any) -> Callable[[Check], None]:
    """A pytest test with one case for each of `checks(component, **context)`. Assign it to a `test_...` name."""
    import pytest

    @pytest.mark.parametrize("check", checks(component, **context), ids=str)
    def test(check: Check) -> None:
        check()

    return test
