"""Takes MATLAB's structs, cells and tables apart into arrays with dotted names."""

from typing import Any

import numpy as np
import pandas as pd

import sysidkit as sk


class Variables:
    """Every array of a file, with no axis of length 1, and None for what is no array.

    With `fields_first`, the elements of a struct array are named `s.field.2`, and otherwise `s.2.field`.
    """

    def __init__(self, content: dict[str, Any], fields_first: bool) -> None:
        self.arrays: dict[str, Any] = {}
        self.units: dict[str, str] = {}
        self._fields_first = fields_first
        for name, value in content.items():
            if not name.startswith(("__", "#")):
                self._add(_true_name(name, value), value)

    def _add(self, name: str, value: Any) -> None:
        if isinstance(value, pd.DataFrame):
            self._add_table(name, value)
        elif type(value) is not np.ndarray:  # Both libraries mark objects and function handles by a class of their own.
            self.arrays[name] = None
        elif value.dtype.names:
            self._add_struct(name, np.squeeze(value))
        elif value.dtype.kind == "O":
            self._add_cells(name, np.squeeze(value))
        else:
            self.arrays[name] = np.squeeze(value) if value.dtype.kind in "fiubcUTMm" else None

    def _add_struct(self, name: str, struct: Any) -> None:
        if not struct.ndim or self._fields_first:
            for field in struct.dtype.names:
                self._add_cells(f"{name}.{field}", struct[field])
        elif struct.ndim == 1 and len(struct) <= sk.LIMITS.channels:
            for position in range(len(struct)):
                self._add_struct(f"{name}.{position + 1}", struct[position, ...])
        else:
            self.arrays[name] = None

    def _add_cells(self, name: str, cells: Any) -> None:
        if cells.dtype.kind != "O":
            self.arrays[name] = None
        elif not cells.ndim:
            self._add(name, cells.item())
        elif cells.ndim > 1:
            self.arrays[name] = None
        elif all(_is_single(cell, "U") for cell in cells) or all(_is_single(cell, "fiub") for cell in cells):
            self.arrays[name] = np.array([cell.item() if cell.size else "" for cell in cells])
        elif len(cells) <= sk.LIMITS.channels:
            for position, cell in enumerate(cells, 1):
                self._add(f"{name}.{position}", cell)
        else:
            self.arrays[name] = None

    def _add_table(self, name: str, frame: pd.DataFrame) -> None:
        if frame.index.dtype.kind in "Mm":
            self.arrays[f"{name}.{frame.index.name or 'Time'}"] = frame.index.to_numpy()
        for title, series in frame.items():
            self.arrays[f"{name}.{title}"] = sk.Column(str(title), series).values
        units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
        if len(units) == frame.shape[1]:  # Not so if a variable was split into several columns.
            self.units |= {f"{name}.{title}": unit for title, unit in zip(frame.columns, units, strict=True)}


def _is_single(cell: Any, kinds: str) -> bool:
    """Whether a cell holds one number, or one text."""
    if type(cell) is not np.ndarray or cell.dtype.kind not in kinds:
        return False
    return cell.size == 1 or (kinds == "U" and not cell.size)


def _true_name(name: str, value: Any) -> str:
    """scipy files an object under "None", with its name inside."""
    is_object = name == "None" and isinstance(value, np.ndarray) and "s0" in (value.dtype.names or ())
    return value["s0"].item().decode() if is_object else name
