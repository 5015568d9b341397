"""NumPy's .npz and .npy files."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.readers import sizes
from sysidkit_plugins.readers.arrays import table_of_arrays

_MAGIC = b"\x93NUMPY"


@attrs.frozen
class NumPy(sk.Reader):
    """NumPy's .npz and .npy files. A matrix's columns are named `u.1`, `u.2`, ..., and a record's fields `log.t`."""

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        first_member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
        return head.startswith(_MAGIC) or (head.startswith(b"PK\x03\x04") and first_member.endswith(b".npy"))

    def read(self, path: Path) -> sk.Table:
        with path.open("rb") as file:
            if file.read(len(_MAGIC)) == _MAGIC:
                file.seek(0)
                stored = _load({"data": file})
            else:
                with zipfile.ZipFile(file) as archive:
                    sizes.check_archive(archive)
                    names = [name for name in archive.namelist() if name.endswith(".npy")]
                    stored = _load({name.removesuffix(".npy"): archive.open(name) for name in names})
        arrays: dict[str, Any] = {}
        for name, array in stored.items():
            if array is not None and array.dtype.names:
                arrays |= {f"{name}.{field}": np.squeeze(array[field]) for field in array.dtype.names}
            else:
                arrays[name] = None if array is None else np.squeeze(array)
        return table_of_arrays(arrays, "Save plain arrays of one or two dimensions: Python objects could run code.")


def _load(files: dict[str, IO[bytes]]) -> dict[str, Any]:
    """The arrays, with None for any that holds Python objects."""
    headers = {}
    for name, file in files.items():
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        headers[name] = read_header(file)
        file.seek(0)
    sizes.check_values(sum(math.prod(shape) for shape, _, _ in headers.values()))
    sizes.check_unpacked(sum(math.prod(shape) * dtype.itemsize for shape, _, dtype in headers.values()))
    return {
        name: None if headers[name][2].hasobject else np.lib.format.read_array(file, allow_pickle=False)
        for name, file in files.items()
    }
