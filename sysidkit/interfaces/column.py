"""One column of a file."""

from __future__ import annotations

import re
from typing import Any

import attrs
import numpy as np
import pandas as pd

_BRACKETED = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))\s*", re.DOTALL)
# A circuit simulator calls a node's voltage V(out), and a part's current I(R1). V(mV) and I(A) do end in a unit.
_PROBE = re.compile(r"[vi][a-z]?\((?P<node>[\w.:#+,-]+)\)", re.IGNORECASE)
_PROBE_UNIT = re.compile(
    r"[pnuµμmck]?(?:[val]|m[23³]?)(?:rms|pp|dc|ac)?|(?:milli)?(?:volt|amp|ampere)s?|mph|kph|kmh|rpm|pu|db[mv]?|cc|-",
    re.IGNORECASE,
)


def _as_array(values: Any) -> np.ndarray[Any, Any]:
    if isinstance(values, pd.Series | pd.Index):
        return _from_pandas(values)
    if np.ma.is_masked(values) and values.dtype.kind in "fiub":
        return values.astype(float).filled(np.nan)
    array = np.asarray(values)
    return _from_pandas(pd.Series(array)) if array.dtype.kind == "O" and array.ndim == 1 else array


def _from_pandas(series: Any) -> np.ndarray[Any, Any]:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(series).tz_convert(None).to_numpy()
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(series).to_timestamp().to_numpy()
    if series.dtype.kind in "Mmc":
        return series.to_numpy()
    try:
        return pd.to_numeric(series).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return np.array(["" if absent else str(value) for value, absent in zip(series, pd.isna(series), strict=True)])


@attrs.frozen(eq=False)
class Column:
    """One named series of a file: a channel, its time stamps, or text.

    Parameters
    ----------
    name
        The name by which users pick it. Dots show what belongs together: `fast.time` is the time of `fast.u`.
    values
        (samples,): numbers, dates, durations or text. NaN, None or a mask marks a missing value.
    unit
        The unit, if the file states one.
    problem
        Why the column cannot be trusted. It becomes an error only if the column is used.
    note
        What was assumed about the column. It becomes a warning only if the column is used.
    stamps
        The column's own time stamps, in a format whose channels need not share them.
    aliases
        Further names by which it can be picked.

    Examples
    --------
    >>> column = Column.titled("Power [W]", [1.5, None, 2.0])
    >>> column.name, column.unit, column.values.tolist()
    ('Power', 'W', [1.5, nan, 2.0])
    """

    name: str
    values: np.ndarray[Any, Any] = attrs.field(converter=_as_array)
    unit: str = ""
    problem: str = ""
    note: str = attrs.field(default="", kw_only=True)
    stamps: Column | None = attrs.field(default=None, kw_only=True)
    aliases: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    @classmethod
    def titled(cls, title: str, values: Any, problem: str = "") -> Column:
        """A column whose title may end in a unit, as in "P [W]" or "P (W)"."""
        match = _BRACKETED.fullmatch(title)
        probe = _PROBE.fullmatch(title.strip())
        if not match or (probe and not _PROBE_UNIT.fullmatch(probe["node"])):
            return cls(title.strip(), values, "", problem)
        if title[match.end(1) - 1 : match.end(1) + 1] == "](":  # "T [C](Hourly)": the round brackets are a remark.
            return cls.titled(match[1], values, problem)
        return cls(match[1].strip(), values, (match[2] or match[3] or "").strip(), problem)

    @property
    def label(self) -> str:
        """The name, and any unit in square brackets."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    @property
    def is_numeric(self) -> bool:
        """Whether the values are real numbers."""
        return self.values.dtype.kind in "fiub"
