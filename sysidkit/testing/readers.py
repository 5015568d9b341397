"""Checks of a reader, on a sample file."""

import shutil
import tempfile
from pathlib import Path

from sysidkit.testing.case import Case, expect


def _sample(case: Case) -> Path:
    assert case.path is not None
    return case.path


def claims_only_its_own(case: Case) -> None:
    path = _sample(case)
    expect(case.component.claims(path, path.read_bytes()[:4096]), "The reader does not claim its own sample.")
    if not case.component.is_fallback:
        expect(not case.component.claims(Path("log.csv"), b"t,u,y\n0,1,2\n"), "The reader claims a plain CSV file.")


def columns(case: Case) -> None:
    table = case.component.read(_sample(case))
    expect(any(column.is_numeric for column in table.columns), "The table has no numeric column.")
    expect(all(column.values.ndim == 1 and column.name for column in table.columns), "A column is unnamed, or not 1-D.")
    for column in table.columns:
        has_each_stamp = column.stamps is None or len(column.stamps.values) == len(column.values)
        expect(has_each_stamp, f"The column {column.name!r} does not have one stamp for each value.")


def determinism(case: Case) -> None:
    first, second = (
        [(c.label, repr(c.values.tolist())) for c in case.component.read(_sample(case)).columns] for _ in range(2)
    )
    expect(first == second, "Reading the file twice gives different tables.")


def input_unchanged(case: Case) -> None:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(_sample(case), Path(folder, _sample(case).name)))
        case.component.read(copy)
        expect(list(Path(folder).iterdir()) == [copy], "The reader made or removed a file.")
        expect(copy.read_bytes() == _sample(case).read_bytes(), "The reader changed the file.")
