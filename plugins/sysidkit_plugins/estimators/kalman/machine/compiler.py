"""Compiles a kernel to a C function, or loads it from numba's cache. A call releases the GIL."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core.caching import FunctionCache
from numba.core.errors import NumbaError

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_SIGNATURE = numba.float64(numba.int64, numba.int64)

inlined: Any = numba.njit(inline="always", **_OPTIONS)
"""Marks a part of a kernel. It is pasted in before typing, so it shares the kernel's sizes and scratch."""


class Kernel(NamedTuple):
    """A function from the address of a header, and one integer, to a number."""

    call: Callable[[int, int], float]
    address: int
    owner: Any
    """Keeps the machine code alive."""


@functools.cache
def _sources() -> str:
    """numba's cache watches only a kernel's own file, so the kernel's name carries a hash of the whole package."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def compiled(function: Any, *variant: object) -> Kernel:
    """`variant` tells apart the kernels that are made from one function."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    function.__qualname__ = "_".join([function.__name__, *map(str, variant), _sources()])
    try:
        kernel = _through_cache(function)
    except (OSError, RuntimeError):  # No cache folder is writable, or the disk is full.
        kernel = numba.cfunc(_SIGNATURE, **_OPTIONS)(function)
    return Kernel(kernel.ctypes, kernel.address, kernel)


def _through_cache(function: Any) -> Any:
    compile_or_load = numba.cfunc(_SIGNATURE, cache=True, **_OPTIONS)
    try:
        return compile_or_load(function)
    except NumbaError:
        raise
    except Exception:  # Unpickling a damaged file can raise nearly anything.
        FunctionCache(function).flush()
        return compile_or_load(function)
