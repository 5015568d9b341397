"""`simulate`: a model's response to an input, as a dataset."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.dataset import channel_matrix, channels_of, conform, dataset
from sysidkit.data.signals import Signals
from sysidkit.errors import SysidError, SysidWarning
from sysidkit.form.known import extremes_of
from sysidkit.form.state_space import growing_pole
from sysidkit.inference.estimation import as_model, sampled_like
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, delays_of
from sysidkit.interfaces.schedule import Schedule
from sysidkit.limits import LIMITS
from sysidkit.options import checked


def simulate(model: Model | Fit, u: Any, noise: bool = False, seed: int | None = None) -> xr.Dataset:
    """Simulate from the model's initial state.

    Parameters
    ----------
    model
        A model or a fit.
    u
        The input, time first; a dataset, whose experiments and names are kept; or, for a model with no inputs, the
        number of samples.
    noise, seed
        Whether to draw the initial state and both noises, and the seed for that.
    """
    subject, model = model, as_model(model)
    noise = checked("noise", noise, bool)
    if seed is not None and checked("seed", seed, int) < 0:
        raise SysidError(f"seed must be zero or positive, not {seed}.")
    outputs = getattr(subject, "outputs", None) or None
    if isinstance(u, xr.Dataset):
        data = conform(u)
        if data.sizes["output"] != model.sizes["output"]:
            raise SysidError(
                f"The model has {model.sizes['output']} outputs and the dataset {data.sizes['output']}. Pass data.u."
            )
        data = data.assign(y=xr.zeros_like(data["y"]))
    else:
        if u is None or isinstance(u, Integral):
            if u is None or not 0 < int(u) <= LIMITS.values:
                raise SysidError(f"u must be the input, or for a model with no inputs a number of samples, not {u!r}.")
            u = np.empty((int(u), 0))
        model.state_space()  # A continuous-time model with no sample time says so here.
        values, names = channel_matrix(u, "u")
        blank = xr.DataArray(np.zeros((len(values), model.sizes["output"])), dims=("time", "output"))
        data = dataset(
            values,
            blank,
            model.dt or 1.0,
            names,
            outputs and list(outputs),
            output_units=outputs and list(outputs.values()),
        )
    signals = Signals.from_dataset(data)
    model = sampled_like(model, signals)
    if radius := growing_pole_on(model, signals):
        message = f"The model is unstable (a pole has magnitude {radius:.7g}), so its simulation grows without bound."
        warnings.warn(message, SysidWarning, stacklevel=2)
    rng = np.random.default_rng(seed) if noise else None
    y = simulated(model, signals, rng)
    if not np.isfinite(y).all():
        sample, channel = np.argwhere(~np.isfinite(y))[0]
        raise SysidError(f"The simulated output {list(channels_of(data)[1])[channel]!r} overflows at sample {sample}.")
    return data.assign(y=(("time", "output"), y))


def simulated(model: Model, signals: Signals, rng: np.random.Generator | None) -> Array:
    """The outputs for a record's inputs, (samples, outputs), with noise unless `rng` is None."""
    form = model.state_space()
    if signals.steps is not None or (form is not None and form.initial_means is not None):
        return Schedule(model, signals).simulate(rng)
    if delays := delays_of(model):  # A family's own `simulate` may not know of them.
        signals = signals.delayed(delays)
        model = model.replace(delays=())
    return np.vstack([model.simulate(signals.u[rows], rng) for rows in signals.experiments])


def growing_pole_on(model: Model, signals: Signals) -> float | None:
    """The largest pole's magnitude over the range of the record's inputs, if that is clearly over 1."""
    form = model.state_space()
    if form is None or form.N is None:
        return growing_pole(form)
    return growing_pole(form, extremes_of(signals.known(model).transition))
