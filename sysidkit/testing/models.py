"""Checks of a model."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from sysidkit.data.signals import Signals
from sysidkit.interfaces.fit import Fit, history_of
from sysidkit.models.matrix_model import bare
from sysidkit.plugin_system import registry
from sysidkit.storage.fits import load
from sysidkit.testing.case import Case, expect, same


def immutable(case: Case) -> None:
    for name, value in case.model.parameters.items():
        expect(not (isinstance(value, np.ndarray) and value.flags.writeable), f"The array {name} can be written to.")
    expect(case.model.replace() == case.model, "A copy differs from the model.")


def valid_form(case: Case) -> None:
    form, features = bare(case.model).replace().state_space(), case.signals.features(case.model)
    expect(form is not None and len(form.C) == features.shape[1], "The form needs one matrix C[k] for each feature.")


def features_by_row(case: Case) -> None:
    """Features depend on their own row of the input, and on no parameter."""
    model, u = case.model, case.signals.u
    expect(np.allclose(model.features(u)[5:9], model.features(u[5:9])), "A row of features depends on other rows.")
    moved = model.with_parameters({name: np.asarray(0.9 * value) for name, value in model.parameters.items()})
    expect(np.array_equal(moved.features(u), model.features(u)), "The features depend on the parameters.")


def determinism(case: Case) -> None:
    for seed in (None, 3):
        first, second = (case.model.simulate(case.signals.u, seed and np.random.default_rng(seed)) for _ in range(2))  # type: ignore[arg-type]
        expect(np.array_equal(first, second), "Two simulations with the same input and seed differ.")


def input_unchanged(case: Case) -> None:
    u = case.signals.u.copy()
    case.model.features(u)
    case.model.simulate(u, np.random.default_rng(0))
    expect(np.array_equal(u, case.signals.u), "The model wrote to its input.")


def simulation_matches_likelihood(case: Case) -> None:
    """The estimator finds the model's own simulation as surprising as it should."""
    u = np.resize(case.signals.u, (1000, case.signals.u.shape[1]))
    signals = Signals(u, case.model.simulate(u, np.random.default_rng(4)), np.array([0, 1000]), case.signals.dt)
    error, variance = case.estimator.innovations(case.model, signals)
    ratio = float(np.mean(error**2 / variance))
    expect(0.75 < ratio < 1.33, f"Its squared prediction errors are {ratio:.3g} times their stated variance.")


def storage_round_trip(case: Case) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Fit(case.model, 0.0, "not_iterative", history_of([0.0], "given")).save(Path(folder, "fit.nc"))
        loaded = load(Path(folder, "fit.nc")).model
    expect(same(loaded.parameters, case.model.parameters), "The parameters change in storage.")
    if registry.current().entry_of(type(case.model)):
        expect(loaded == case.model, "The stored model does not come back equal. Are its options plain data?")
