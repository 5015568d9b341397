"""`select`: compares orders, families and focuses on held-out stretches of the record."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.diagnostics.checks import with_findings
from sysidkit.errors import SysidError
from sysidkit.fitting.excitation import count_parameters
from sysidkit.fitting.family import check_order
from sysidkit.identification.batch import run_job
from sysidkit.identification.identify import announce
from sysidkit.identification.job import Job
from sysidkit.identification.request import Focus, check_options, prepare
from sysidkit.inference.prediction import predicted
from sysidkit.inference.restart import best_for_filtering, best_simulation
from sysidkit.interfaces.fit import Fit
from sysidkit.options import checked
from sysidkit.parallel import LostTasks, check_executor, map_tasks
from sysidkit.plugin_system.components import name_of, resolve
from sysidkit.plugin_system.registry import Default

_TIE = (0.01, 0.05)  # A near tie is one standard error, kept between these shares of the best error.
_FAMILIES = (Default("linear"), Default("bilinear_observation"))
_SEARCH = {"name": Default("auto"), "starts": 3, "max_starts": 3, "max_iterations": 1000}


class _Candidate(NamedTuple):
    order: int
    model: str
    focus: str
    job: Job | SysidError


class _Outcome(NamedTuple):
    fit: Fit | SysidError
    squares: Array
    """(folds, outputs): each fold's share of the relative squared error."""


def select(
    data: xr.Dataset,
    orders: int | Iterable[int] = range(1, 7),
    models: Any = _FAMILIES,
    focuses: Focus | Sequence[Focus] = ("prediction", "simulation"),
    *,
    folds: int = 4,
    horizon: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Fit:
    """Pick the order, family and focus by cross-validation, and return the winner fitted to the whole record.

    Each candidate is fitted to the record, and then again with each of `folds` stretches hidden in turn. Its score is
    its fit on the hidden stretches. The simplest candidate in a near tie with the best wins; `fit.candidates` has all.

    Parameters
    ----------
    horizon
        Score predictions this many steps ahead. By default simulations are scored, or one-step predictions if the
        record has no inputs.
    options
        The other arguments of `identify`, such as `offsets`, `stable` or `seed`. The identifier defaults to `auto`
        with three starts.
    """
    for key, plural in (("order", "orders"), ("model", "models"), ("focus", "focuses"), ("initial", "models")):
        if key in options:
            raise SysidError(f"select takes {plural}, not {key}.")
    options["identifier"] = options.get("identifier") or _SEARCH
    check_options(**options)
    check_executor(executor)
    signals = Signals.from_dataset(data)
    if not 2 <= checked("folds", folds, int) <= len(signals.y):
        raise SysidError(f"folds must be from 2 to the number of samples, not {folds}.")
    if horizon is not None and checked("horizon", horizon, int) < 1:
        raise SysidError(f"horizon must be at least 1, not {horizon}.")
    has_inputs = bool(signals.u.size)
    candidates = _candidates(data, orders, models, focuses, options, has_inputs)
    jobs = {i: item.job for i, item in enumerate(candidates) if isinstance(item.job, Job)}
    assess = functools.partial(_assess, _stretches(signals, folds), horizon or (None if has_inputs else 1))
    outcomes: dict[int, _Outcome] = {}
    interrupted = False
    try:
        for index, outcome in map_tasks(assess, jobs.values(), executor, "Candidates"):
            outcomes[list(jobs)[index]] = outcome
    except LostTasks as error:
        for position in jobs.keys() - outcomes.keys():
            outcomes[position] = _Outcome(error, np.empty(0))
    except KeyboardInterrupt:
        if not any(isinstance(outcome.fit, Fit) for outcome in outcomes.values()):
            raise
        interrupted = True
    fit = _choose(candidates, outcomes, int((~np.isnan(signals.y)).sum()))
    if interrupted:
        note = "The selection was interrupted, and this is the best of the candidates so far."
        fit = attrs.evolve(fit, stop_reason="interrupted", warnings=(*fit.warnings, note))
    announce(fit.warnings)
    return attrs.evolve(fit, provenance={**fit.provenance, "selection": {"folds": folds, "horizon": horizon}})


def _listed(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]
    if not values:
        raise SysidError(f"{name} is empty, so there is nothing to compare.")
    return values


def _candidates(
    data: xr.Dataset, orders: Any, models: Any, focuses: Any, options: dict[str, Any], has_inputs: bool
) -> list[_Candidate]:
    sizes = sorted(
        {check_order(order) for order in (orders if isinstance(orders, range) else _listed(orders, "orders"))}
    )
    families = [(spec, name_of(resolve("model", spec)[0])) for spec in _listed(models, "models")]
    aims = [checked("focus", focus, Focus) for focus in _listed(focuses, "focuses")]
    if not has_inputs:  # Every family is then linear, and nothing drives a simulation.
        families, aims = families[:1], aims[:1]
    candidates = []
    for order, (spec, name), focus in itertools.product(_listed(sizes, "orders"), families, aims):
        try:
            given = {
                key: value
                for key, value in options.items()
                if key != "ridge" or name not in ("linear", "sysidkit:linear")
            }
            job: Job | SysidError = prepare(data, order, spec, focus=focus, **given)
        except SysidError as error:
            job = error
        candidates.append(_Candidate(order, name, focus, job))
    return candidates


def _stretches(signals: Signals, folds: int) -> list[slice]:
    """Consecutive stretches with equal numbers of observed rows."""
    seen = np.flatnonzero(~np.isnan(signals.y).all(axis=1))
    edges = [0, *(int(part[0]) for part in np.array_split(seen, folds)[1:] if len(part)), len(signals.y)]
    return [slice(*edge) for edge in itertools.pairwise(edges)]


def _span(y: Array) -> slice:
    """From the first observed row to the last. An initial state far before any output could take any value."""
    seen = np.flatnonzero(~np.isnan(y).all(axis=1))
    return slice(seen[0], seen[-1] + 1)


def _assess(stretches: list[slice], horizon: int | None, job: Job) -> _Outcome:
    signals, fit = job.problem.signals, run_job(job)
    squares = np.full((len(stretches), signals.y.shape[1]), np.inf)
    for fold, rows in enumerate(stretches):
        if not isinstance(fit, Fit) or fit.stop_reason == "interrupted":
            break
        y = signals.y.copy()
        y[rows] = np.nan
        y[:, np.isnan(y).all(axis=0)] = signals.y[
            :, np.isnan(y).all(axis=0)
        ]  # An output seen only here cannot be hidden.
        # The whole search is repeated. Starting from `fit` would be quicker, but it has seen the hidden rows.
        problem = attrs.evolve(job.problem, signals=attrs.evolve(signals, y=y).window(_span(y)))
        partial = run_job(attrs.evolve(job, problem=problem))
        if not isinstance(partial, Fit) or partial.stop_reason == "interrupted":
            break
        try:
            if horizon is None:
                estimate = best_simulation(partial.model, signals.window(rows))[0]
            else:
                runs = map(signals.window(rows).window, signals.window(rows).experiments)
                started = ((best_for_filtering(partial.model, problem.estimator, run), run) for run in runs)
                estimate = np.vstack([predicted(model, problem.estimator, run, horizon)[0] for model, run in started])
        except SysidError:
            break
        with np.errstate(all="ignore"):
            errors = np.where(np.isnan(signals.y[rows]), 0.0, estimate - signals.y[rows])
            # Against the whole record's variance, so that a quiet stretch does not get a loud vote.
            squares[fold] = (errors**2).sum(axis=0) / np.nansum(
                (signals.y - np.nanmean(signals.y, axis=0)) ** 2, axis=0
            )
    return _Outcome(fit, np.nan_to_num(squares, nan=np.inf, posinf=np.inf))


def _error(squares: Array) -> float:
    return float(np.sqrt(squares.sum(axis=0)).mean())


def _is_tied(squares: Array, best: Array) -> bool:
    gap, least, folds = _error(squares) - _error(best), _error(best), len(best)
    if not math.isfinite(gap):
        return False
    # The jackknife over folds gives the standard error of the paired difference.
    gaps = [_error(np.delete(squares, fold, 0)) - _error(np.delete(best, fold, 0)) for fold in range(folds)]
    return gap <= np.clip(np.std(gaps) * math.sqrt(folds), _TIE[0] * least, _TIE[1] * least) + 1e-6


def _choose(candidates: list[_Candidate], outcomes: dict[int, _Outcome], observed: int) -> Fit:
    fits = {i: outcome.fit for i, outcome in sorted(outcomes.items()) if isinstance(outcome.fit, Fit)}
    results = [outcomes[i].fit if i in outcomes else item.job for i, item in enumerate(candidates)]
    if not fits:
        raise next(result for result in results if isinstance(result, SysidError))
    problems = {i: item.job.problem for i, item in enumerate(candidates) if isinstance(item.job, Job)}
    errors = {i: _error(outcomes[i].squares) for i in fits}
    best = min(errors, key=errors.__getitem__)
    tied = [i for i in fits if i == best or _is_tied(outcomes[i].squares, outcomes[best].squares)]
    # Simpler means fewer entries in the dynamics and observation. A noise model is kept when it costs no fit.
    winner = min(tied, key=lambda i: (sum(fits[i].model.parameters.get(name, np.empty(0)).size for name in "ABC"), i))
    rows = range(len(candidates))
    log_likelihood = np.array([fits[i].log_likelihood if i in fits else np.nan for i in rows])
    count = np.array([count_parameters(problems[i]) if i in problems else 0 for i in rows])
    columns = {
        "order": [item.order for item in candidates],
        "model": [item.model for item in candidates],
        "focus": [item.focus for item in candidates],
        "held_out_fit": [100 * (1 - errors.get(i, np.nan)) for i in rows],
        "log_likelihood": log_likelihood,
        "parameters": count,
        "aic": 2 * count - 2 * log_likelihood,
        "bic": math.log(observed) * count - 2 * log_likelihood,
        "selected": [i == winner for i in rows],
        "status": [
            r.stop_reason if isinstance(r, Fit) else "not run" if isinstance(r, Job) else str(r) for r in results
        ],
    }
    notes = []
    if failed := [result for result in results if isinstance(result, SysidError)]:
        notes.append(f"{len(failed)} of {len(results)} candidates could not be fitted. The first: {failed[0]}")
    if not math.isfinite(errors[winner]):
        notes.append("No candidate could be scored on held-out data, so this is simply the first that could be fitted.")
    table = xr.Dataset({name: ("candidate", np.array(values)) for name, values in columns.items()})
    fit = with_findings(fits[winner], problems[winner])
    return attrs.evolve(fit, candidates=table, warnings=(*fit.warnings, *notes))
