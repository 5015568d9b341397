"""The figures of `describe` as tables, the header first."""

import numpy as np
import xarray as xr

from sysidkit.reporting.durations import Clock
from sysidkit.reporting.tables import MOST_DIGITS, Rows, each, interval, span, without_empty_columns

_DIGITS = 4
_MOST_ZEROS = 24  # Beyond this many, only those outside the unit circle are listed.


def gains(figures: xr.Dataset, clock: Clock) -> Rows:
    if not figures.sizes["input"]:
        return []
    rows = [["Input", "Output", "Static gain", "95% interval", "Ramp rate", "95% interval", "Unit", "Dead time"]]
    for column in each(figures, "input"):
        for pair in each(column, "output"):
            gain = pair["dc_gain"].item()
            rate = pair["ramp_rate"].item()
            settled = [f"{gain:.4g}", interval(pair, "dc_gain", _DIGITS)] if np.isfinite(gain) else ["integrates", ""]
            ramp = [f"{rate:.4g} {clock.per_unit}", interval(pair, "ramp_rate", _DIGITS)] if rate else ["", ""]
            dead_time = clock.text(pair["dead_time"].item()) if figures["dead_time"].any() else ""
            names = [str(pair["input"].item()), str(pair["output"].item())]
            rows.append([*names, *settled, *ramp, _gain_unit(pair), dead_time])
    return without_empty_columns(rows)


def _gain_unit(pair: xr.Dataset) -> str:
    top, bottom = pair["output_unit"].item(), pair["input_unit"].item()
    return f"{top} per {bottom}" if top and bottom else ""


def modes(figures: xr.Dataset, clock: Clock) -> Rows:
    """A row for each real pole or complex pair, slowest first."""
    frequency = clock.label("Natural frequency", clock.angular_unit)
    rows = [["Pole", "Time constant", "95% interval", frequency, "Damping"]]
    for mode in each(figures.isel(pole=figures["pole_imag"].values >= 0), "pole"):
        swing = ["", ""]
        if mode["pole_imag"] > 0:
            swing = [_with_interval(mode, "natural_frequency"), _with_interval(mode, "damping")]
        pole = complex(mode["pole_real"].item(), mode["pole_imag"].item())
        rows.append([root_text(pole), *_time_constant(mode, clock), *swing])
    return without_empty_columns(rows)


def _with_interval(mode: xr.Dataset, name: str) -> str:
    spread = interval(mode, name, 3)
    return f"{mode[name].item():.3g}" + (f" ({spread})" if spread else "")


def _time_constant(mode: xr.Dataset, clock: Clock) -> list[str]:
    constant = mode["time_constant"].item()
    if np.isinf(constant):
        return ["integrator", ""]
    text = clock.text(abs(constant)) + (", growing" if constant < 0 else "")
    if "time_constant_std" not in mode:
        return [text, ""]
    shortest, longest = sorted(abs(mode[f"time_constant_{edge}"].item()) for edge in ("lower", "upper"))
    if not np.isfinite(mode["time_constant_std"]):
        return [text, "not determined"]
    if np.isinf(longest):
        return [text, f"{clock.text(shortest)} or more"]
    size, unit = clock.suited_to(abs(constant))
    return [text, f"{span(shortest / size, longest / size, _DIGITS)} {unit}".strip()]


def root_text(root: complex) -> str:
    """A pole or a zero, with three digits beyond those that it shares with 1. So 0.99999 is not 0.9999, nor 1."""
    gap = abs(abs(root) - 1)
    digits = int(np.clip(3 - np.ceil(np.log10(gap)) + (abs(root) > 1), _DIGITS, MOST_DIGITS)) if gap else _DIGITS
    return f"{root.real:.{digits}g}" + (f" ± {abs(root.imag):.{_DIGITS}g}j" if root.imag else "")


def zeros(figures: xr.Dataset) -> Rows:
    """A row for each real zero or complex pair, from each input to each output."""
    rows = []
    roots = zeros_of(figures)
    is_listed = np.isfinite(roots) & (roots.imag >= 0)
    for i, j, k in np.argwhere(is_listed.T):
        row = figures.isel(zero=k, output=j, input=i)
        root = roots[k, j, i]
        spread = "" if root.imag else interval(row, "zero_real", _DIGITS)
        remark = "outside the unit circle" if abs(root) > 1 else ""
        if remark or is_listed.sum() <= _MOST_ZEROS:
            rows.append([str(row["input"].item()), str(row["output"].item()), root_text(root), spread, remark])
    if (unlisted := is_listed.sum() - len(rows)) > 0:
        rows.append(["all", "all", f"{unlisted} more", "", "inside the unit circle"])
    return without_empty_columns([["Input", "Output", "Zero", "95% interval", "Remark"], *rows])


def zeros_of(figures: xr.Dataset) -> np.ndarray:
    """(zero, output, input), complex, padded with NaN."""
    return figures["zero_real"].values + 1j * figures["zero_imag"].values
