"""Named arrays as a table. MATLAB's and NumPy's files share this."""

import re
from collections.abc import Mapping
from typing import Any

import sysidkit as sk

_TIME = re.compile(r"(?:.*\.)?(?:t|time|tout)", re.IGNORECASE)
_LOPSIDED = 4  # A matrix this many times as long as wide is a record along its length, whatever lies beside it.


def table_of_arrays(arrays: Mapping[str, Any], advice: str) -> sk.Table:
    """`arrays` have no axis of length 1, and are None for what is no array. `advice` says how to save those."""
    vectors = {name: len(array) for name, array in arrays.items() if array is not None and array.ndim == 1}
    columns = []
    constants = {}
    skipped = []
    for name, array in arrays.items():
        if array is None or array.ndim > 2:
            skipped.append(name)
        elif array.ndim == 2:
            columns += _matrix_columns(name, array, vectors)
        elif array.ndim == 1:
            columns.append(sk.Column(name, array))
        elif array.dtype.kind in "fiu":
            constants[name] = float(array)
    notes = [f"{', '.join(skipped)} cannot be read as channels. {advice}"] if skipped else []
    if skipped and not columns:
        raise sk.SysidError(notes[0])
    return sk.Table(columns, constants=constants, notes=notes)


def _matrix_columns(name: str, matrix: Any, vectors: Mapping[str, int]) -> list[sk.Column]:
    """Time runs along the longer side, unless the file's vectors show that it runs along the shorter."""
    rows, columns = matrix.shape
    record = matrix if rows >= columns else matrix.T
    long, short = record.shape
    witnesses = [vector for vector, length in vectors.items() if length == short]
    note = ""
    if long == short:
        note = f"{name!r} is square, and time was taken to run down its rows."
    elif witnesses and long not in vectors.values():
        if any(map(_TIME.fullmatch, witnesses)):
            record = record.T
        elif long < _LOPSIDED * short:
            record = record.T
            note = f"{name!r} is {rows} by {columns}, and was taken to have {short} samples, like {witnesses[0]!r}."
    if record.shape[1] > sk.LIMITS.channels:
        problem = f"{name!r} is {rows} by {columns}, which is no list of channels."
        return [sk.Column(name, record[:, 0], problem=problem)]
    return [sk.Column(f"{name}.{position}", values, note=note) for position, values in enumerate(record.T, 1)]
