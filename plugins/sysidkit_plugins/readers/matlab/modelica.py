"""The result files of Dymola and OpenModelica, which keep all signals in two matrices and their names in a third."""

import re
from typing import Any

import numpy as np

import sysidkit as sk

_UNIT = re.compile(r"\[([^\[\]|:]*)[^\[\]]*\]$")  # As in "Room temperature [K|degC]".
_PARAMETERS = 1  # The number of the matrix whose values never change.


def is_result(content: dict[str, Any]) -> bool:
    return {"Aclass", "name", "dataInfo", "data_2"} <= content.keys()


def table_of_result(content: dict[str, Any]) -> sk.Table:
    is_transposed = content["Aclass"][3].startswith("binTrans")
    names = _texts(content["name"], is_transposed)
    descriptions = _texts(content["description"], is_transposed) if "description" in content else []
    info, parameters, signals = (
        content[key].T if is_transposed else content[key] for key in ("dataInfo", "data_1", "data_2")
    )
    # At an event, a solver writes the instant twice: with the values before it, and those after it.
    is_final = np.append(np.diff(signals[:, 0]) != 0, True)
    signals = signals[is_final]
    columns = []
    constants = {}
    owners: dict[int, str] = {}
    for position, (name, (matrix, signed_column)) in enumerate(zip(names, info[:, :2].astype(int), strict=True)):
        column, sign = abs(signed_column) - 1, np.sign(signed_column)
        unit = _UNIT.search(descriptions[position]) if position < len(descriptions) else None
        if matrix == _PARAMETERS:
            constants[name] = float(sign * parameters[0, column])
            continue
        values = signals[:, column] if sign > 0 else -signals[:, column]
        owner = owners.setdefault(signed_column, name)  # Connected signals share a column.
        aliases = (f"data_2.{signed_column}",) if owner == name and sign > 0 else ()
        columns.append(sk.Column(name, values, "s" if matrix == 0 else unit[1] if unit else "", aliases=aliases))
    repeats = np.count_nonzero(~is_final[:-2])  # The last instant is always written twice.
    notes = [f"{repeats} rows repeat an instant, as at an event. The last row of each instant was kept."]
    return sk.Table(columns, time=columns[0].name, constants=constants, notes=notes if repeats else [])


def _texts(rows: Any, is_transposed: bool) -> list[str]:
    """scipy joins each row of characters, though in a transposed file the texts run down the columns."""
    texts = [str(row) for row in rows]
    if is_transposed:
        width = max(map(len, texts), default=0)
        texts = ["".join(letters) for letters in zip(*(text.ljust(width) for text in texts), strict=True)]
    return [text.replace("\0", " ").strip() for text in texts]
