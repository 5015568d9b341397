"""Lays a linearised model out as the variables of a MAT file. `docs/deploying.md` lists them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import SysidError
from sysidkit.exporting.subject import Subject
from sysidkit.inference.continuous import continuous_system
from sysidkit.inference.linearisation import small_signal, tangent
from sysidkit.inference.steady_filter import steady_filter


def mat_variables(subject: Subject, point: Array) -> dict[str, Any]:
    """The delays are states, so that `ss(A, B, C, D, Ts)` is the whole model in MATLAB and in Octave."""
    model = subject.model
    touching = tangent(model, point, subject.horizon)
    form = touching.form
    system = small_signal(form, subject.delays).with_delays_as_states()
    steady = steady_filter(form)

    state = touching.state if form.B_ramp is None else touching.state - form.B_ramp @ point
    past_inputs = np.repeat(point, np.array(subject.delays, dtype=int))
    x0 = np.concatenate([state, past_inputs])
    drift = form.A @ touching.state + form.B @ point + form.state_offset - touching.state
    return {
        "A": system.A,
        "B": system.B,
        "C": system.C,
        "D": system.D,
        "K": np.pad(steady.gain, ((0, len(past_inputs)), (0, 0))),
        "NoiseVariance": steady.innovation_cov,
        "Ts": float(subject.dt),
        "TimeUnit": subject.time_unit,
        "InputName": _cells(subject.inputs),
        "InputUnit": _cells(subject.inputs.values()),
        "OutputName": _cells(subject.outputs),
        "OutputUnit": _cells(subject.outputs.values()),
        "u0": point[:, None],
        "y0": touching.output[:, None],
        "x0": x0[:, None],
        "dx0": np.pad(drift, (0, len(past_inputs)))[:, None],
        "continuous": _continuous(subject, point),
        "warnings": _cells(subject.warnings),
    }


def _cells(texts: Iterable[str]) -> Any:
    return np.array(list(texts), dtype=object).reshape(-1, 1)


def _continuous(subject: Subject, point: Array) -> dict[str, Any] | str:
    """A struct, or the reason why there is none."""
    try:
        system = continuous_system(subject.model, point, subject.horizon)
    except SysidError as error:
        return str(error)
    return {"A": system.A, "B": system.B, "C": system.C, "D": system.D, "InputDelay": subject.dead_times[:, None]}
