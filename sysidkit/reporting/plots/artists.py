"""Subclasses of matplotlib's own. Import this only once matplotlib is known to be installed."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, ScalarFormatter


class ShowingFigure(Figure):
    """A notebook shows a plain figure only after pyplot has been set up. This one it always shows."""

    def _repr_png_(self) -> bytes:
        return png_of(self, dpi=100)


def png_of(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show such a name in the browser's fonts.
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


class ScaledTicks(AutoLocator):
    """Ticks at round multiples of `unit`. The data keep their own unit, so a user can draw more on the same axes."""

    def __init__(self, unit: float) -> None:
        super().__init__()
        self._unit = unit

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return self._unit * super().tick_values(vmin / self._unit, vmax / self._unit)  # type: ignore[operator]


class ScaledLabels(ScalarFormatter):
    def __init__(self, unit: float) -> None:
        super().__init__(useOffset=False)
        self._unit = unit

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{round(x / self._unit, 9) + 0.0:.10g}")

    def get_offset(self) -> str:
        return ""
