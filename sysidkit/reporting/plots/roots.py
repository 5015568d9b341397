"""Poles and zeros."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.reporting.durations import Clock
from sysidkit.reporting.plots import canvas, curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FARTHEST_ZERO = 2.0  # Making room for a zero beyond this would shrink the unit circle too far.
_FASTEST = 0.05  # Samples. A mode with a shorter time constant is gone within one step, and is drawn here.
_FEW_DECADES = 1e3  # An axis that spans less than this factor has room for labels between the powers of ten.
_MARGIN = 5.0  # The axis of time constants reaches this factor beyond the outermost.


def poles(intervals: xr.Dataset, zeros: Any = None) -> Figure:
    """The poles in the unit circle, and beside it their time constants, which tell slow poles apart.

    Parameters
    ----------
    intervals
        The result of `sysidkit.uncertainty`.
    zeros
        Complex numbers to mark as zeros, in the same plane. NaN is skipped.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels. The bars are the poles' intervals.

    Examples
    --------
    >>> import numpy as np, sysidkit as sk
    >>> lag = sk.create_model("linear", A=0.8, B=1, C=1, initial_cov=1, process_cov=0.01, measurement_cov=0.01)
    >>> data = sk.simulate(lag, np.random.default_rng(0).standard_normal(300), noise=True, seed=1)
    >>> intervals = sk.uncertainty(sk.identify(data, 1, "linear", "ml"), data)
    >>> sk.plots.poles(intervals).axes[1].get_xlabel()
    'Time constant [samples]'
    """
    canvas.require(intervals, "pole_real", "uncertainty")
    figure, ((plane, scale),) = canvas.panels([3.1], 2, width_ratios=(1, 1.3))
    marked = np.ravel(np.asarray([] if zeros is None else zeros, complex))
    _draw_plane(plane, intervals, marked[np.isfinite(marked)])
    _draw_time_constants(scale, intervals.isel(pole=intervals["pole_imag"].values >= 0))
    return figure


def _draw_plane(panel: Any, intervals: xr.Dataset, zeros: Array) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    panel.plot(np.cos(angle), np.sin(angle), color=canvas.MEASURED, linewidth=0.8)
    real = intervals["pole_real"].values
    imag = intervals["pole_imag"].values
    across, up = (_half_width(intervals, name) for name in ("pole_real", "pole_imag"))
    is_vague = ~(np.maximum(across, up) < 1)
    across, up = (np.where(is_vague, 0, width) for width in (across, up))
    panel.errorbar(real, imag, up, across, "x", color=canvas.MODEL, elinewidth=1, label="Poles")
    if is_vague.any():
        curves.note(panel, f"Intervals too wide to draw: {is_vague.sum()}.")
    near = zeros[np.abs(zeros) <= _FARTHEST_ZERO]
    if len(near):
        panel.plot(near.real, near.imag, "o", color=canvas.LIMIT, fillstyle="none", label="Zeros")
        canvas.legend_above(panel)
    if len(near) < len(zeros):
        curves.note(panel, f"Zeros beyond the panel: {len(zeros) - len(near)}.")
    reach = 1.1 * max(1.0, float(intervals["pole_magnitude"].max()), np.abs(near).max(initial=0))
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="Real part", ylabel="Imaginary part")


def _half_width(intervals: xr.Dataset, name: str) -> Array:
    return (intervals.get(f"{name}_upper", intervals[name]) - intervals[name]).values


def _draw_time_constants(panel: Any, modes: xr.Dataset) -> None:
    """A row for each real pole or complex pair."""
    clock = Clock.of(modes)
    magnitude = modes["pole_magnitude"]
    centre, lower, upper = (
        _decay_samples(modes.get(f"pole_magnitude{suffix}", magnitude).values) for suffix in ("", "_lower", "_upper")
    )
    decays = np.isfinite(centre)
    fastest = centre[decays].min() / _MARGIN if decays.any() else 1.0
    slowest = centre[decays].max() * _MARGIN if decays.any() else 100.0
    size, unit = clock.suited_to(slowest / _MARGIN * modes.attrs["dt"])
    to_unit = modes.attrs["dt"] / size
    rows = np.arange(1, len(centre) + 1)
    edges = (np.clip(edge[decays], fastest, slowest) * to_unit for edge in (lower, upper))
    panel.hlines(rows[decays], *edges, color=canvas.MODEL, linewidth=5, alpha=0.3)
    panel.plot(centre[decays] * to_unit, rows[decays], "x", color=canvas.MODEL)
    for row in rows[~decays]:
        panel.text(slowest * to_unit, row, "does not decay ", ha="right", va="center", color=canvas.LIMIT)
    panel.set(xscale="log", xlim=(fastest * to_unit, slowest * to_unit), ylim=(len(rows) + 0.5, 0.5))
    panel.set(xlabel=canvas.plain(clock.label("Time constant", unit)), ylabel="Mode, slowest first")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("")
    if slowest < _FEW_DECADES * fastest:
        panel.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
    panel.locator_params(axis="y", integer=True, min_n_ticks=1)


def _decay_samples(magnitude: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.where(magnitude < 1, np.maximum(-1 / np.log(magnitude), _FASTEST), np.inf)
