"""The default identifier: varied starts, a short run from each, and a polish of the best."""

import functools
from typing import ClassVar

import attrs
import numpy as np
import xarray as xr

import sysidkit as sk
from sysidkit_plugins.identifiers.basis import adopt
from sysidkit_plugins.identifiers.ml import MaximumLikelihood
from sysidkit_plugins.identifiers.parts import WHOLE_FORM
from sysidkit_plugins.identifiers.starts import Starts

_ENOUGH = 3  # Starts that must agree before the search ends early.


@attrs.frozen
class Auto(sk.Identifier):
    """Maximum likelihood from several starts. More are tried until three agree."""

    handles: ClassVar[frozenset[str]] = WHOLE_FORM

    starts: int = attrs.field(default=6, validator=attrs.validators.ge(1))
    max_starts: int = attrs.field(default=18, validator=attrs.validators.ge(1))
    max_iterations: int = attrs.field(default=5000, validator=attrs.validators.ge(0))
    tolerance: float = attrs.field(default=1e-3, validator=attrs.validators.ge(0))

    def _ml(self, max_iterations: int, tolerance: float) -> sk.Identifier:
        return MaximumLikelihood(max_iterations, tolerance)

    def check(self, problem: sk.Problem) -> None:
        self._ml(self.max_iterations, self.tolerance).check(problem)

    def identify(self, problem: sk.Problem) -> sk.Fit:
        if not problem.is_black_box:
            problem = problem.starting_from(problem.start())
        kinds = _kinds(problem, max(self.starts, self.max_starts))
        attempt = functools.partial(
            _attempt, attrs.evolve(problem, executor=None), self._ml(min(self.max_iterations, 150), 0.05)
        )
        runs: dict[int, sk.Fit | None] = {}
        try:
            for wave in range(0, len(kinds), self.starts):
                # Starting the slow kinds first keeps every worker busy to the end.
                tasks = list(enumerate(kinds))[wave : wave + self.starts]
                tasks.sort(key=lambda task: (task[1] != "linear", task[1] != "random"))
                for index, run in sk.map_tasks(attempt, tasks, problem.executor, "Starts"):
                    runs[tasks[index][0]] = run
                if any(runs.values()) and (_best(problem, kinds, runs).starts_agreed or 0) >= _ENOUGH:
                    break
        except KeyboardInterrupt:
            if not any(runs.values()):
                raise
            return attrs.evolve(_best(problem, kinds, runs), stop_reason="interrupted")
        if not any(runs.values()):
            raise sk.NumericalError("No start gave a finite likelihood.")
        best = _best(problem, kinds, runs)
        try:
            polished = self._ml(self.max_iterations, self.tolerance).identify(problem.starting_from(best.model))
        except KeyboardInterrupt:
            return attrs.evolve(best, stop_reason="interrupted")
        return polished.after(best)


def _kinds(problem: sk.Problem, count: int) -> list[str]:
    if problem.has_start:
        # A black box with a start is only refined: any other start would leave its state basis.
        return ["given"] + ["perturbed"] * (0 if problem.is_black_box else count - 1)
    kinds = [
        "canonical",
        "ho_kalman",
        "canonical_long",
        "linear",
        "random",
        "random",
        "canonical_short",
        "ho_kalman_long",
    ]
    if not problem.signals.u.size:
        kinds = [kind for kind in kinds if not kind.startswith("ho_kalman")]
    if len(problem.held("C")) == 1 or "C" in problem.fixed:
        kinds.remove("linear")
    return (kinds + ["random"] * count)[:count]


def _attempt(problem: sk.Problem, search: sk.Identifier, task: tuple[int, str]) -> sk.Fit | None:
    index, kind = task
    try:
        with np.errstate(all="ignore"):
            start = _start(problem, search, kind, np.random.default_rng([problem.seed, index]))
        return search.identify(problem.starting_from(start))
    except (sk.NumericalError, np.linalg.LinAlgError):
        return None


def _start(problem: sk.Problem, search: sk.Identifier, kind: str, rng: np.random.Generator) -> sk.Model:
    if kind == "given":
        return problem.model
    if kind == "perturbed":
        objective = sk.Objective(problem, problem.model)
        for size in 0.5 ** np.arange(1, 20):
            point = objective.evaluate(objective.start + size * rng.standard_normal(len(objective.start)))
            if np.isfinite(point.value):
                return point.model
        raise sk.NumericalError("No valid model lies near the start.")
    starts = Starts(problem)
    if kind == "random":
        return adopt(problem, starts.random(rng))
    if kind != "linear":
        return adopt(problem, starts.structured()[kind]())
    C = np.zeros(problem.held("C").shape)
    C[0] = np.nan
    linear = attrs.evolve(problem, fixed={**problem.fixed, "C": C})
    return search.identify(linear.starting_from(adopt(problem, starts.canonical()))).model


def _best(problem: sk.Problem, kinds: list[str], runs: dict[int, sk.Fit | None]) -> sk.Fit:
    """The best run, with the table of all. Ties go to the earlier start, so the order of finishing does not matter."""
    ordered = sorted(runs.items())
    table = xr.Dataset(
        {
            "log_likelihood": ("start", [run.log_likelihood if run else np.nan for _, run in ordered]),
            "kind": ("start", [kinds[index] for index, _ in ordered]),
        }
    )
    best = max((run for _, run in ordered if run), key=lambda run: run.log_likelihood - problem.penalty(run.model))
    return attrs.evolve(best, starts=table)
