"""`identify`: checks a request whole, runs its chain of identifiers, and hands the fit back in the user's units."""

import functools
import inspect
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from importlib import metadata
from typing import Any, Literal

import attrs
import numpy as np
import xarray as xr

from sysidkit.data.dataset import channels_of
from sysidkit.data.overlap import marks_of
from sysidkit.data.signals import Signals, digest
from sysidkit.diagnostics.information import unidentifiable
from sysidkit.errors import NumericalError, SysidError, SysidWarning, unknown_name
from sysidkit.fitting.excitation import check_record
from sysidkit.fitting.family import check_family, settle
from sysidkit.fitting.scaling import rescale
from sysidkit.form.state_space import growing_pole
from sysidkit.inference.estimation import paired
from sysidkit.interfaces import held
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.identifier import Identifier
from sysidkit.interfaces.model import form_of
from sysidkit.interfaces.problem import Problem
from sysidkit.models.grey_box import GreyBox
from sysidkit.options import checked
from sysidkit.parallel import check_executor, single_blas_thread
from sysidkit.plugin_system import registry
from sysidkit.plugin_system.components import create, describe, name_of, plain

Focus = Literal["prediction", "simulation"]
STOPS = {
    "max_iterations": "The fit stopped at its iteration limit and may not have converged. Raise max_iterations.",
    "numerical_failure": "The fit ended in a numerical failure; this is the best model before it. Try a lower order.",
    "interrupted": "The fit was interrupted, and this is the best model so far.",
}


def identify(
    data: xr.Dataset,
    order: int | None = None,
    model: Any = None,
    identifier: Any = "auto",
    estimator: Any = "kalman",
    initial: Any = None,
    fixed: Mapping[str, Any] | None = None,
    offsets: bool = True,
    focus: Focus = "prediction",
    stable: bool = False,
    seed: int = 0,
    *,
    ridge: float = 0.0,
    executor: Executor | None = None,
) -> Fit:
    """Fit a state-space model to a record by maximum likelihood.

    Parameters
    ----------
    data
        A dataset from `sysidkit.dataset`, `read` or `concat`.
    order, model
        The number of states and the family: those of `initial`, or else 2 and "bilinear_observation".
    identifier, estimator
        Components, each a name, a mapping with options, or an instance. A list of identifiers runs as a chain.
    initial
        A model to start from. The result stays in its state basis.
    fixed
        Maps a parameter to a value that broadcasts to its shape: numbers are held exactly, and NaN is free.
        "diagonal" holds the off-diagonal entries at 0.
    offsets
        False holds both offsets at 0.
    focus
        "simulation" holds `process_cov` at 0, which fits the simulated output and not the one-step prediction.
    stable
        Keep every pole inside the unit circle.
    seed
        The same seed gives the same result, on any executor.
    ridge
        The precision of a zero-mean prior on the bilinear impulse responses, in standardised units.
    executor
        Where starts run. The default is one thread a core.

    Examples
    --------
    >>> import numpy as np, sysidkit as sk
    >>> truth = sk.create_model("linear", A=0.8, B=1, C=1, initial_cov=1, process_cov=0.01, measurement_cov=0.01)
    >>> data = sk.simulate(truth, np.random.default_rng(0).standard_normal(500), noise=True, seed=1)
    >>> round(sk.identify(data, order=1, model="linear").model.A.item(), 1)
    0.8
    """
    job = prepare(data, order, model, identifier, estimator, initial, fixed, offsets, focus, stable, seed, ridge)
    check_executor(executor)
    announce(job.warnings)
    fit = job.run(executor)
    announce(fit.warnings[len(job.warnings) :])
    return fit


def announce(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, SysidWarning, stacklevel=3)


@attrs.frozen
class Job:
    """A checked request. It holds no registry and no executor, so it can be sent to another process."""

    problem: Problem
    chain: tuple[Identifier, ...]
    inputs: dict[str, str]
    outputs: dict[str, str]
    warnings: tuple[str, ...]
    provenance: dict[str, Any]

    def run(self, executor: Executor | None = None) -> Fit:
        with single_blas_thread:
            scaling, problem = rescale(attrs.evolve(self.problem, executor=executor))
            fit = run_chain(self.chain, problem)
            if scaling:
                shift = scaling.log_jacobian
                history, starts = (
                    None if table is None else table.assign(log_likelihood=table.variables["log_likelihood"] + shift)
                    for table in (fit.history, fit.starts)
                )
                assert history is not None
                model, value = scaling.restored(fit.model), fit.log_likelihood + shift
                fit = attrs.evolve(fit, model=model, log_likelihood=value, history=history, starts=starts)
            return attrs.evolve(
                fit,
                model=fit.model.replace(),  # Iterations skip the checks, so the result gets them here.
                warnings=tuple(dict.fromkeys([*self.warnings, *fit.warnings, *self._doubts(fit)])),
                fixed=dict(self.problem.fixed),
                inputs=self.inputs,
                outputs=self.outputs,
                provenance=self.provenance,
            )

    def _doubts(self, fit: Fit) -> list[str]:
        doubts = [STOPS[fit.stop_reason]] if fit.stop_reason in STOPS else []
        if fit.starts is not None and fit.starts.sizes["start"] > 2 and fit.starts_agreed == 1 and not doubts:
            doubts.append(
                f"Only one of {fit.starts.sizes['start']} starts reached this optimum, so a better one may exist. "
                "Raise max_starts, or try a lower order."
            )
        if radius := growing_pole(fit.model.state_space()):
            doubts.append(
                f"The model is unstable: a pole has magnitude {radius:.7g}, so a long simulation diverges. "
                "If the real system is stable, fit with stable=True."
            )
        if isinstance(fit.model, GreyBox) and fit.stop_reason != "interrupted":
            doubts += unidentifiable(self.problem, fit.model)
        return doubts


def run_chain(chain: Sequence[Identifier], problem: Problem) -> Fit:
    fit = None
    for identifier in chain:
        try:
            latest = identifier.identify(problem if fit is None else problem.starting_from(fit.model))
        except KeyboardInterrupt:
            if fit is None:
                raise
            return attrs.evolve(fit, stop_reason="interrupted")
        except (np.linalg.LinAlgError, NumericalError) as error:
            if fit is not None:
                return attrs.evolve(fit, stop_reason="numerical_failure")
            raise NumericalError(
                f"The identifier {name_of(type(identifier))!r} could not start: {error} "
                "Try a lower order or another initial model."
            ) from error
        if not isinstance(latest, Fit):
            raise SysidError(
                f"The identifier {name_of(type(identifier))!r} returned {type(latest).__name__}, not a Fit."
            )
        fit = latest if fit is None else latest.after(fit)
        if fit.stop_reason == "interrupted":
            break
    assert fit is not None
    return fit


def create_chain(identifier: Any) -> tuple[Identifier, ...]:
    specs = identifier if isinstance(identifier, list | tuple) else [identifier]
    if not specs:
        raise SysidError("The list of identifiers is empty.")
    return tuple(create("identifier", spec) for spec in specs)


def check_options(**options: Any) -> None:
    """Raise whatever `identify` would raise for these arguments on any record. For steps that check themselves."""
    valid = inspect.signature(prepare).parameters.keys() - {"data"}
    for key in sorted(options.keys() - valid):
        raise SysidError(unknown_name("option", key, valid))
    create_chain(options.get("identifier", "auto"))
    create("estimator", options.get("estimator", "kalman"))
    _settings(options)
    family = check_family(options.get("model"), options.get("order"), options.get("initial"))
    held.check_names(family, options.get("fixed"))


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    hints = {"offsets": bool, "focus": Focus, "stable": bool, "seed": int, "ridge": float}
    settings = {key: checked(key, options[key], hint) for key, hint in hints.items() if key in options}
    for key in ("seed", "ridge"):
        if not 0 <= settings.get(key, 0) < np.inf:
            raise SysidError(f"{key} must be zero or positive, not {settings[key]}.")
    return settings


def prepare(
    data: xr.Dataset,
    order: int | None = None,
    model: Any = None,
    identifier: Any = "auto",
    estimator: Any = "kalman",
    initial: Any = None,
    fixed: Mapping[str, Any] | None = None,
    offsets: bool = True,
    focus: Focus = "prediction",
    stable: bool = False,
    seed: int = 0,
    ridge: float = 0.0,
) -> Job:
    """Check everything that can be checked before the work begins."""
    settings = _settings({"offsets": offsets, "focus": focus, "stable": stable, "seed": seed, "ridge": ridge})
    chain, signals = create_chain(identifier), Signals.from_dataset(data)
    start, has_start = settle(model, order, initial, signals)
    start, estimator = paired(start, signals, estimator)
    start = start if start.dt == signals.dt else start.replace(dt=signals.dt)
    patterns = held.patterns(start, fixed, offsets, focus)
    problem = Problem(signals, held.impose(start, patterns), has_start, estimator, patterns, stable, ridge, seed)
    if stable:
        form_of(start, "stable=True")
    if ridge and not (problem.is_black_box and signals.features(start).shape[1] > 1):
        raise SysidError(
            f"ridge acts on the bilinear terms of a black-box model, and this {name_of(type(start))!r} has none."
        )
    inputs, outputs = channels_of(data)
    notes = check_record(problem, list(inputs), list(outputs))
    for index, stage in enumerate(chain):
        stage.check(attrs.evolve(problem, has_start=has_start or index > 0))
    provenance = settings | {
        "model": {"name": name_of(type(start))} | plain({k: v for k, v in start.options.items() if k != "dt"}),
        "estimator": describe(estimator),
        "identifier": [describe(stage) for stage in chain],
        "initial": plain(start.parameters) if has_start else None,
        "samples": len(signals.y),
        "data_sha256": digest(signals),
        "data_marks": marks_of(signals.y),
        "versions": _versions() | _plugin_versions([start, estimator, *chain]),
    }
    return Job(problem, chain, inputs, outputs, tuple(notes), provenance)


@functools.cache
def _versions() -> dict[str, str]:
    return {package: metadata.version(package) for package in ("sysidkit", "numpy", "scipy", "numba", "xarray")}


def _plugin_versions(components: Sequence[object]) -> dict[str, str]:
    entries = (registry.current().entry_of(type(component)) for component in components)
    return {entry.origin.package: entry.origin.version for entry in entries if entry and entry.origin.version}
