"""MATLAB files, from version 4 to 7.3."""

import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import sysidkit as sk

_COMPRESSED = 15  # The tag of a zlib-compressed variable.


@attrs.frozen
class Matlab(sk.Reader):
    """MAT files. A struct's field is named `meas.Current`, and a matrix's columns `data.1`, `data.2`, ..."""

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return (head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]) or (
            path.suffix.lower() == ".mat" and b"\0" in head[:20]
        )

    def read(self, path: Path) -> sk.Table:
        with path.open("rb") as file:
            head = file.read(128)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about objects, which get a note below.
            if head.startswith(b"MATLAB 7.3"):
                _check_hdf5(path)
                content = sk.import_extra("pymatreader", "matlab", "Reading a MATLAB 7.3 file").read_mat(str(path))
            else:
                import scipy.io

                _check_classic(path, head)
                content = scipy.io.loadmat(path, simplify_cells=True, appendmat=False)
        arrays = dict(_leaves(content, ""))
        lengths = Counter(len(array) for array in arrays.values() if array is not None and array.ndim == 1)
        columns, constants, skipped = [], {}, []
        for name, array in arrays.items():
            if array is None or array.ndim > 2:
                skipped.append(name)
            elif array.ndim == 2:
                columns += _matrix_columns(name, array, lengths)
            elif array.ndim == 1:
                columns.append(sk.Column(name, array))
            elif array.dtype.kind in "fiu":
                constants[name] = float(array)
        advice = f"{', '.join(skipped)} cannot be read as channels. Save tables and objects as plain arrays."
        if skipped and not columns:
            raise sk.SysidError(advice)
        return sk.Table(columns, constants=constants, notes=[advice] if skipped else [])


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each array under its dotted name, and None for anything else."""
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith(("__", "#")):
                yield from _leaves(item, f"{name}.{key}".lstrip("."))
        return
    items = (
        list(value)
        if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1)
        else None
    )
    if items is None:
        array = np.squeeze(np.asarray(value))
        yield name, array if array.dtype.kind in "fiubcU" else None
    elif all(isinstance(item, str) for item in items) or all(
        isinstance(item, int | float | np.number) for item in items
    ):
        yield name, np.array(items)
    elif len(items) <= sk.LIMITS.channels:
        for position, item in enumerate(items, 1):
            yield from _leaves(item, f"{name}.{position}")
    else:
        yield name, None


def _matrix_columns(name: str, array: Any, lengths: Counter[int]) -> list[sk.Column]:
    """Time runs down the rows, unless the file's vectors, or failing that the longer side, say otherwise."""
    rows, columns = array.shape
    array = array.T if (lengths[columns] * columns, columns) > (lengths[rows] * rows, rows) else array
    if array.shape[1] > sk.LIMITS.channels:
        return [sk.Column(name, array[:, 0], problem=f"{name!r} is {rows} by {columns}, which is no list of channels.")]
    return [sk.Column(f"{name}.{position}", values) for position, values in enumerate(array.T, 1)]


def _refuse_over(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise sk.SysidError(f"It declares {size:,} {what}; the limit is {limit:,}.")


def _check_classic(path: Path, head: bytes) -> None:
    import scipy.io

    order, total, size = "<" if head[126:] == b"IM" else ">", 0, path.stat().st_size
    with path.open("rb") as file:
        position = 128 if head.startswith(b"MATLAB") else size
        while position < size:
            file.seek(position)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            position += 8 + length
            if position > size:
                raise sk.SysidError("It is cut short.")
            if kind == _COMPRESSED:  # The first bytes inside say how large the variable is.
                length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(length, 1024)), 8))[
                    1
                ]
            total += length
    _refuse_over(total, sk.LIMITS.unpacked_bytes, "bytes")
    _refuse_over(
        sum(math.prod(map(int, shape)) for _, shape, _ in scipy.io.whosmat(path, appendmat=False)),
        sk.LIMITS.values,
        "values",
    )


def _check_hdf5(path: Path) -> None:
    h5py, sizes = sk.import_extra("h5py", "matlab", "Reading a MATLAB 7.3 file"), []
    with h5py.File(path, "r") as file:
        links: list[Any] = []
        file.visit_links(lambda name: links.append((name, file.get(name, getlink=True))))
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
                raise sk.SysidError(f"{name!r} refers to data elsewhere, which MATLAB never writes.")
            sizes.append(int(getattr(item, "size", 0) or 0))
    _refuse_over(sum(sizes), sk.LIMITS.values, "values")
