"""Runs independent tasks on threads or any executor, and passes Ctrl-C on to them."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import threadpoolctl

from sysidkit.errors import SysidError, import_extra
from sysidkit.progress_bar import Bar

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Interrupt(threading.Event):
    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # Another process cannot see this event, so it gets its own.


_interrupt: ContextVar[_Interrupt | None] = ContextVar("interrupt", default=None)


def raise_if_interrupted() -> None:
    """Only the main thread receives Ctrl-C, so long tasks call this now and then."""
    if (event := _interrupt.get()) is not None and event.is_set():
        raise KeyboardInterrupt


def note_interrupt() -> None:
    """Tell the sibling tasks that this one has absorbed a Ctrl-C."""
    if (event := _interrupt.get()) is not None:
        event.set()


class _SingleBlasThread:
    """BLAS threads slow small products and change their rounding. The setting is global, so its users are counted."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    @functools.cached_property
    def _controller(self) -> threadpoolctl.ThreadpoolController:
        import scipy.linalg  # noqa: F401  # The controller sees only the libraries that are already loaded.

        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


single_blas_thread = _SingleBlasThread()


def _run(function: Callable[[Item], Result], item: Item, event: _Interrupt) -> Result:
    token = _interrupt.set(event)
    try:
        with single_blas_thread:
            return function(item)
    finally:
        _interrupt.reset(token)


def map_tasks(
    function: Callable[[Item], Result], items: Iterable[Item], executor: Executor | None = None, label: str = "Working"
) -> Iterator[tuple[int, Result]]:
    """Yield `(index, function(item))` for each item as it finishes, with a progress bar on a terminal.

    Tasks run on `executor`, or on one thread a core; tasks that a task starts run in turn. After Ctrl-C, fits in
    progress on threads return their best model so far, those are yielded, and then `KeyboardInterrupt` is raised.
    """
    tasks = list(items)
    if _interrupt.get() is not None:
        for index, item in enumerate(tasks):
            yield index, function(item)
            raise_if_interrupted()
        return
    event, waiting = _Interrupt(), {}
    with ExitStack() as stack:
        bar = stack.enter_context(Bar(label, len(tasks)))
        pool = executor or stack.enter_context(ThreadPoolExecutor(_cores()))
        try:
            waiting = {pool.submit(_run, function, item, event): index for index, item in enumerate(tasks)}
            while waiting and not event.is_set():
                done = wait(waiting, timeout=0.2, return_when=FIRST_COMPLETED).done
                bar.advance(len(done))
                for future in done:
                    result = future.result()
                    yield waiting.pop(future), result
            if event.is_set():
                raise KeyboardInterrupt
        except KeyboardInterrupt:
            _abandon(event, waiting)
            wait([f for f in waiting if not f.cancelled()], timeout=None if isinstance(pool, ThreadPoolExecutor) else 1)
            for future, index in waiting.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    yield index, future.result()
            raise
        finally:
            _abandon(event, waiting)


def _abandon(event: _Interrupt, futures: Iterable[Future[Any]]) -> None:
    for future in futures:
        future.cancel()
    event.set()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise SysidError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )


@contextmanager
def dask_executor(scheduler: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at that address, or None when there is no address."""
    if scheduler is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "A Dask scheduler")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SysidError(f"Cannot reach the Dask scheduler {scheduler!r}: {error}") from error
    with client:
        yield client.get_executor(pure=False)
