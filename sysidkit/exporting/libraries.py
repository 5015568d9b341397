"""Hands a model to other libraries. Their signals are deviations from the operating point, and they hold no noise."""

from typing import Any

from sysidkit.errors import SysidError, import_extra
from sysidkit.inference.estimation import as_model
from sysidkit.inference.linearisation import Linearised, checked_point, linearise
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model


def _exported(subject: Any, operating_point: Any) -> tuple[Linearised, float]:
    model = as_model(subject)
    if not model.sizes["input"]:
        raise SysidError("The model has no inputs, so it has no input-output system to export.")
    return linearise(model, checked_point(subject, operating_point)), model.dt or 1.0


def to_scipy(model: Model | Fit, operating_point: Any = None) -> Any:
    """A discrete `scipy.signal.StateSpace` for a model or fit. A bilinear one needs an input to linearise at."""
    import scipy.signal

    system, dt = _exported(model, operating_point)
    return scipy.signal.StateSpace(*system, dt=dt)


def to_control(model: Model | Fit, operating_point: Any = None) -> Any:
    """Like `to_scipy`, for python-control. A fit passes on its channel names, with `_` for each forbidden `.`."""
    control = import_extra("control", "control", "Export to python-control")
    system, dt = _exported(model, operating_point)
    names = {role: [name.replace(".", "_") for name in getattr(model, role, ())] for role in ("inputs", "outputs")}
    return control.ss(*system, dt=dt, **{role: labels for role, labels in names.items() if labels})
