"""Compiles the kernels when they are first needed, and falls back on NumPy where that cannot be done."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from sysidkit_plugins.identifiers.simulation import plain

_lock = threading.Lock()


class Recursions(NamedTuple):
    simulate: Callable[..., None]
    differentiate: Callable[..., int]


def recursions() -> Recursions:
    with _lock:
        return _recursions()


@functools.cache
def _recursions() -> Recursions:
    in_numpy = Recursions(plain.simulate, plain.differentiate)
    try:
        import numba  # Slow to import, and listing the plugins does not need it.

        from sysidkit_plugins.identifiers.simulation import kernels
    except ImportError:
        return in_numpy
    if numba.config.DISABLE_JIT:
        return in_numpy
    vector, matrix, stack = (numba.types.Array(numba.float64, axes, "C") for axes in (1, 2, 3))
    indexes, entries = (numba.types.Array(numba.uint32, axes, "C") for axes in (1, 2))
    system = (matrix,) * 7
    return Recursions(
        _compiled(kernels.simulate, system),
        _compiled(kernels.differentiate, (*system, indexes, stack, entries, entries, stack, vector, vector, matrix)),
    )


def _compiled(function: Any, signature: tuple[Any, ...]) -> Any:
    import numba

    options = {"nogil": True, "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
    try:
        return numba.njit([signature], cache=True, **options)(function)
    except Exception:  # No cache folder is writable, or a file in it is damaged, which can raise anything.
        with contextlib.suppress(Exception):
            numba.njit(function, cache=True).recompile()  # Empties the cache, so that the next run fills it anew.
        return numba.njit([signature], **options)(function)
