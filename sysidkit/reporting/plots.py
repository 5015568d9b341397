"""The report's plots. Each function returns a matplotlib `Figure`, and none touches pyplot's global state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sysidkit.errors import SysidError, import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sysidkit.interfaces.fit import Fit

__all__ = ["convergence", "frequency_response", "poles", "residuals", "simulation", "step_response"]

_MODEL, _MEASURED, _LIMIT = "#1f6fb2", "#3a3a3a", "#c2571a"
_MAX_PANELS = 8


def _figure(rows: int, columns: int, height: float, width: float = 9.0, **shared: Any) -> tuple[Figure, Any]:
    figure = import_extra("matplotlib.figure", "report", "Plotting").Figure(
        (width, 0.6 + height * rows), layout="constrained"
    )
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _names(result: xr.Dataset, role: str, needs: str, source: str, units: bool = False) -> list[str]:
    """Labels for the channels that get a panel. A dollar sign would make matplotlib parse the name as mathematics."""
    if not isinstance(result, xr.Dataset) or needs not in result:
        raise SysidError(f"This plot needs the variable {needs!r}, from the result of sk.{source}.")
    pairs = zip(result[role].values[:_MAX_PANELS], result[f"{role}_unit"].values, strict=False)
    return [(f"{name} [{unit}]" if unit and units else str(name)).replace("$", r"\$") for name, unit in pairs]


def _finish(figure: Figure, result: xr.Dataset) -> Figure:
    if max(result.sizes["input"], result.sizes["output"]) > _MAX_PANELS:
        figure.suptitle(f"Only the first {_MAX_PANELS} channels are shown", fontsize="medium")
    return figure


def _per_time(result: xr.Dataset) -> str:
    return "s" if "time" in result.coords and result["time"].attrs.get("units") == "s" else ""


def _time_label(result: xr.Dataset) -> str:
    return "Time [s]" if _per_time(result) else "Sample" if result.attrs["dt"] == 1 else "Time"


def _band(panel: Any, x: Any, centre: Any, lower: Any, upper: Any, label: str | None = None) -> None:
    """A curve with its band. A huge or infinite band runs off the panel, so that it does not flatten the curve."""
    panel.plot(x, centre, color=_MODEL, linewidth=1.3 if len(x) < 1500 else 0.7, label=label and "Simulated", zorder=3)
    low, high = panel.get_ylim()
    limits = low - (high - low), high + (high - low)
    lower, upper = (np.clip(edge, 2 * limits[0] - high, 2 * limits[1] - low) for edge in (lower, upper))
    panel.fill_between(x, lower, upper, color=_MODEL, alpha=0.2, linewidth=0, label=label)
    panel.set_ylim(np.clip(panel.get_ylim(), *limits))


def simulation(validation: xr.Dataset) -> Figure:
    """Measured against simulated outputs, with the band in which the model's noise keeps 95% of the samples."""
    names = _names(validation, "output", "y_simulated", "validate", units=True)
    figure, axes = _figure(len(names), 1, 2.6 if len(names) < 3 else 1.8, sharex=True)
    in_order = "time" in validation.coords and bool((np.diff(validation["time"].values).astype(float) > 0).all())
    time = validation["time"].values if in_order else np.arange(validation.sizes["time"])
    for j, (name, panel) in enumerate(zip(names, axes[:, 0], strict=True)):
        part = validation.isel(output=j)
        measured, simulated = part["y_measured"].values, part["y_simulated"].values
        simulated = np.where(np.abs(simulated) < 1e100, simulated, np.nan)
        gaps = np.pad(np.isnan(measured), 1, constant_values=True)
        alone = {"marker": ".", "markevery": gaps[:-2] & gaps[2:]} if (gaps[:-2] & gaps[2:]).any() else {}
        panel.plot(time, measured, color=_MEASURED, linewidth=0.8, alpha=0.8, label="Measured", **alone)
        width = 1.96 * part["y_simulated_std"].values if "y_simulated_std" in part else np.nan
        _band(panel, time, simulated, simulated - width, simulated + width, "95% noise band")
        panel.set_ylabel(name)
        panel.set_title(f"Fit {float(part['simulation_fit']):.3g}%", loc="left", fontsize="medium")
    axes[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0, borderaxespad=0.3)
    axes[-1, 0].set_xlabel(_time_label(validation) if in_order else "Sample")
    return _finish(figure, validation)


def residuals(validation: xr.Dataset) -> Figure:
    """The residuals' correlation with their own past and with past inputs, and where 95% of it should lie."""
    outputs, inputs = (_names(validation, role, "autocorrelation", "validate") for role in ("output", "input"))
    figure, axes = _figure(len(outputs), 1 + bool(inputs), 2.0, sharex=True)
    lags = validation["lag"].values
    for j, name in enumerate(outputs):
        part = validation.isel(output=j)
        axes[j, 0].bar(lags[1:], part["autocorrelation"].values[1:], width=0.5, color=_MODEL)
        axes[j, 0].set_ylabel(name)
        for i, label in enumerate(inputs):
            axes[j, 1].plot(lags, part["cross_correlation"].values[:, i], ".-", linewidth=0.8, label=label.lstrip("_"))
        limit = 1.96 / np.sqrt(max(1, int(part["residual"].count())))
        for panel in axes[j]:
            panel.axhspan(-limit, limit, color=_LIMIT, alpha=0.12, linewidth=0)
    for panel, title in zip(axes[0], ("Residual against its own past", "Residual against past inputs"), strict=False):
        panel.set_title(title, loc="left", fontsize="medium")
    for panel in axes[-1]:
        panel.set_xlabel("Lag [samples]")
        panel.locator_params(axis="x", integer=True)
    if len(inputs) > 1:
        axes[0, 1].legend(frameon=False, fontsize="small")
    return _finish(figure, validation)


def poles(intervals: xr.Dataset) -> Figure:
    """The poles in the unit circle, with their intervals."""
    _names(intervals, "output", "pole_real", "uncertainty")
    figure, ((panel,),) = _figure(1, 1, 3.4, width=4.2)
    angle = np.linspace(0, 2 * np.pi, 200)
    panel.plot(np.cos(angle), np.sin(angle), color=_MEASURED, linewidth=0.8)
    real, imag = intervals["pole_real"].values, intervals["pole_imag"].values
    across, up = (
        (intervals[f"{name}_upper"] - intervals[name]).clip(max=9).values for name in ("pole_real", "pole_imag")
    )
    panel.errorbar(real, imag, up, across, "x", color=_MODEL, elinewidth=1)
    reach = 1.1 * max(1.0, float(intervals["pole_magnitude"].max()))
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="Real part", ylabel="Imaginary part")
    return figure


def _pairs(intervals: xr.Dataset, name: str) -> tuple[list[str], list[str]]:
    outputs, inputs = (_names(intervals, role, name, "uncertainty") for role in ("output", "input"))
    if not inputs:
        raise SysidError("The model has no inputs, so it has no response to plot.")
    return outputs, inputs


def _interval(intervals: xr.Dataset, name: str, j: int, i: int) -> list[Any]:
    return [intervals[name + suffix].values[:, j, i] for suffix in ("", "_lower", "_upper")]


def step_response(intervals: xr.Dataset) -> Figure:
    """Each output's response to a small step in each input, for each unit of the step, with its interval."""
    outputs, inputs = _pairs(intervals, "step")
    figure, axes = _figure(len(outputs), len(inputs), 2.2, sharex=True)
    for (j, i), panel in np.ndenumerate(axes):
        _band(panel, intervals["time"].values, *_interval(intervals, "step", j, i))
        panel.set_title(f"{inputs[i]} to {outputs[j]}", loc="left", fontsize="medium")
        axes[-1, i].set_xlabel(_time_label(intervals))
    return _finish(figure, intervals)


def frequency_response(intervals: xr.Dataset) -> Figure:
    """Gain and phase from each input to each output, with their intervals."""
    outputs, inputs = _pairs(intervals, "gain")
    figure, axes = _figure(2 * len(outputs), len(inputs), 1.6, sharex=True)
    frequency = intervals["frequency"].values
    for j, i in np.ndindex(len(outputs), len(inputs)):
        gain, phase = axes[2 * j : 2 * j + 2, i]
        _band(
            gain, frequency, *(20 * np.log10(np.maximum(part, 1e-300)) for part in _interval(intervals, "gain", j, i))
        )
        _band(phase, frequency, *_interval(intervals, "phase", j, i))
        gain.set_title(f"{inputs[i]} to {outputs[j]}", loc="left", fontsize="medium")
        gain.set(xscale="log", ylabel="Gain [dB]")
        phase.set_ylabel("Phase [deg]")
        unit = (
            "Hz"
            if _per_time(intervals)
            else "cycles a sample"
            if intervals.attrs["dt"] == 1
            else "cycles a unit of time"
        )
        axes[-1, i].set_xlabel(f"Frequency [{unit}]")
    return _finish(figure, intervals)


def convergence(fit: Fit) -> Figure:
    """How far the log-likelihood was below its final value at each iteration."""
    figure, ((panel,),) = _figure(1, 1, 3.4, width=4.6)
    trace, stages = fit.history["log_likelihood"].values, fit.history["stage"].values
    for stage in dict.fromkeys(stages):
        where = np.flatnonzero(stages == stage)
        panel.plot(
            where, (trace.max() - trace)[where], ".-", markersize=3, linewidth=1, label=str(stage).replace("$", r"\$")
        )
    panel.set_yscale("symlog", linthresh=1e-2)
    panel.set(xlabel="Iteration", ylabel="Log-likelihood still to gain [nats]", ylim=(0, None))
    panel.locator_params(axis="x", integer=True)
    panel.legend(frameon=False)
    return figure
