"""Long series, and curves with a band."""

from typing import Any

import numpy as np

from sysidkit.arrays import Array
from sysidkit.reporting.plots.canvas import MODEL

TOO_WIDE = "The band is too wide to draw."
_BINS = (
    2000  # More than a panel has pixels across, so thinning a series to this many bins changes nothing that is seen.
)
_LONG = 10 * _BINS
_DENSE = 1500  # Samples beyond which a thinner line reads better.
_HUGE = 1e100  # An unstable model's values overflow matplotlib's arithmetic beyond this.
_WIDE = 4  # A band that is this many times as high as its panel would just fill it.


def drawable(values: Array) -> Array:
    return np.where(np.abs(values) < _HUGE, values, np.nan)


def line(panel: Any, x: Any, values: Array, **style: Any) -> None:
    """A series. A long one is thinned to the extremes of each bin, and a reading between two gaps gets a dot."""
    values = drawable(values)
    if len(x) > _LONG:
        x, low, high = _envelope(x, values, values)
        x, values = np.repeat(x, 2), np.column_stack([low, high]).ravel()
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    alone = gaps[:-2] & gaps[2:]
    dots = {"marker": ".", "markevery": alone} if (alone & ~gaps[1:-1]).any() else {}
    panel.plot(x, values, **{"linewidth": 1.1 if len(x) < _DENSE else 0.7} | dots | style)


def _envelope(x: Any, lower: Array, upper: Array) -> tuple[Any, Array, Array]:
    starts = np.linspace(0, len(x), _BINS, endpoint=False).astype(int)
    return x[starts], np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)


def band(panel: Any, x: Any, lower: Array, upper: Array, label: str | None = None, widest: float = np.inf) -> None:
    """A band behind what the panel already holds, which it may not flatten.

    If most of it is unbounded, or many times as high as the panel, or wider than `widest`, a sentence takes its place.
    """
    low, high = panel.get_ylim()
    height = high - low
    with np.errstate(invalid="ignore"):
        is_narrow = upper - lower < min(_WIDE * height, widest)
    if is_narrow.mean() < 0.5:
        note(panel, TOO_WIDE)
        return
    if len(x) > _BINS:
        x, lower, upper = _envelope(x, lower, upper)
    lower, upper = (np.clip(edge, low - 2 * height, high + 2 * height) for edge in (lower, upper))
    panel.fill_between(x, lower, upper, color=MODEL, alpha=0.2, linewidth=0, label=label)
    panel.set_ylim(np.clip(panel.get_ylim(), low - height, high + height))


def note(panel: Any, sentence: str) -> None:
    """A remark in the panel's corner, above any earlier one."""
    panel.annotate(
        sentence,
        (1, 0),
        (-4, 5 + 13 * len(panel.texts)),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right",
        fontsize="small",
        color="#a33c00",
        bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1},
        zorder=10,
        in_layout=False,
    )
