"""Checks of a state estimator."""

import functools

import attrs
import numpy as np

from sysidkit.data.signals import Signals
from sysidkit.testing.case import Case, expect, same


def missing_data(case: Case) -> None:
    """A missing output adds nothing to the likelihood: it is neither a zero nor a NaN."""
    signals = case.signals
    value = functools.partial(case.estimator.log_likelihood, case.model)
    y = signals.y.copy()
    y[-10:] = np.nan
    expect(
        np.isclose(value(attrs.evolve(signals, y=y)), value(signals.window(slice(-10))), rtol=1e-7),
        "Missing rows at the end of a record change its log-likelihood.",
    )
    expect(np.isfinite(value(Signals.from_dataset(case.with_gaps()))), "Scattered gaps give no finite log-likelihood.")


def experiments_add(case: Case) -> None:
    signals = attrs.evolve(case.signals, bounds=np.array([0, 1, len(case.signals.y) // 3, len(case.signals.y)]))
    parts = sum(case.estimator.log_likelihood(case.model, signals.window(rows)) for rows in signals.experiments)
    expect(
        np.isclose(case.estimator.log_likelihood(case.model, signals), parts, rtol=1e-7),
        "The log-likelihood of several experiments is not the sum of theirs.",
    )


def determinism(case: Case) -> None:
    first = case.estimator.log_likelihood(case.model, case.signals)
    case.estimator.log_likelihood(case.model, case.signals.window(slice(7)))
    expect(
        first == case.estimator.log_likelihood(case.model, case.signals), "Two calls give different log-likelihoods."
    )


def input_unchanged(case: Case) -> None:
    signals = Signals.from_dataset(case.with_gaps())
    before = {
        name: np.array(value) for name, value in ({"u": signals.u, "y": signals.y} | case.model.parameters).items()
    }
    for method in ("log_likelihood", "gradient", "innovations", "smooth", "moments"):
        if case.estimator.provides(method):
            getattr(case.estimator, method)(case.model, signals)
            expect(
                same(before, {"u": signals.u, "y": signals.y} | case.model.parameters),
                f"{method} changed its arguments.",
            )


def innovations(case: Case) -> None:
    signals = Signals.from_dataset(case.with_gaps())
    error, variance = case.estimator.innovations(case.model, signals)
    expect(
        np.array_equal(np.isnan(error), np.isnan(signals.y)), "Errors must be NaN exactly where outputs are missing."
    )
    total = -np.nansum(np.log(2 * np.pi * variance) + error**2 / variance) / 2
    expect(
        np.isclose(total, case.estimator.log_likelihood(case.model, signals)), "They do not sum to the log-likelihood."
    )


def smooth(case: Case) -> None:
    states = case.estimator.smooth(case.model, case.signals)
    half = len(case.signals.y) // 2
    early = case.estimator.smooth(case.model, case.signals.window(slice(half)))
    size = np.abs(states.filtered_mean).max(axis=0)
    for name, mean in (("filtered", early.filtered_mean), ("last smoothed", early.smoothed_mean)):
        gap = np.abs(mean[-1] - states.filtered_mean[half - 1])
        expect(
            (gap <= 1e-7 * size).all(),
            f"The {name} state of a shortened record is not the filtered state of the whole.",
        )


def moments(case: Case) -> None:
    signals = Signals.from_dataset(case.with_gaps())
    sums = case.estimator.moments(case.model, signals)
    runs = len(signals.experiments)
    counts = len(signals.y) - runs, int((~np.isnan(signals.y)).any(axis=1).sum()), runs
    expect(tuple(part.samples for part in sums[1:]) == counts, f"The three regressions should count {counts} samples.")
    expect(
        np.isclose(sums.log_likelihood, case.estimator.log_likelihood(case.model, signals)),
        "Its log-likelihood differs.",
    )
    if case.model.state_space() is not None:
        states = case.model.sizes["state"]
        g, a, phi = (signal.shape[1] for signal in signals.known(case.model))
        sizes = ((1 + a) * states + g + 1, phi * states + g + 1, 1)
        expect(tuple(len(part.regressor) for part in sums[1:]) == sizes, f"The regressors should number {sizes}.")
    for part in sums[1:]:
        joint = np.block([[part.regressor, part.cross.T], [part.cross, part.noise]])
        spread = np.sqrt(np.abs(np.diag(joint))) + 1e-300
        expect(
            np.linalg.eigvalsh(joint / spread / spread[:, None])[0] > -1e-8,
            "The sums are not those of any distribution.",
        )
