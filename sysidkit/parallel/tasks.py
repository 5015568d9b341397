"""Runs independent tasks on threads or any executor."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any, TypeVar

from sysidkit.errors import SysidError
from sysidkit.parallel import cluster
from sysidkit.parallel.blas import single_blas_thread
from sysidkit.parallel.interrupts import Interrupt, current_interrupt, raise_if_interrupted
from sysidkit.progress_bar import Bar

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL = 0.2  # Seconds between looks at whether a task has absorbed a Ctrl-C.
_GRACE = 1.0  # Seconds to wait after Ctrl-C for other processes, which cannot be told to stop.


class LostTasks(SysidError):
    """The executor lost some tasks, as when a worker process dies. Every other result has been delivered."""


def map_tasks(
    function: Callable[[Item], Result], items: Iterable[Item], executor: Executor | None = None, label: str = "Working"
) -> Iterator[tuple[int, Result]]:
    """Call `function` on each item in parallel, with a progress bar on a terminal.

    After Ctrl-C, fits in progress on threads return their best model so far, those are yielded, and then
    `KeyboardInterrupt` is raised. If a worker process dies, every result that survives is yielded, and then
    `SysidError` is raised.

    Parameters
    ----------
    function
        Takes one item. It must pickle if the executor has other processes.
    items
        One for each task.
    executor
        Where the tasks run. The default is one thread a core. Tasks that a task starts run in turn.
    label
        The title of the progress bar.

    Returns
    -------
    iterator
        `(index, function(item))` for each item, in the order of finishing.

    Examples
    --------
    >>> sorted(map_tasks(abs, [-3, 4]))
    [(0, 3), (1, 4)]
    """
    tasks = list(items)
    if current_interrupt.get() is not None:
        for index, item in enumerate(tasks):
            yield index, function(item)
            raise_if_interrupted()
        return
    interrupt = Interrupt()
    waiting: dict[Future[Result], int] = {}
    with ExitStack() as stack:
        bar = stack.enter_context(Bar(label, len(tasks)))
        pool = executor or stack.enter_context(ThreadPoolExecutor(_cores()))
        try:
            submit = _submitter(pool, functools.partial(_run, function, interrupt))
            for index, item in enumerate(tasks):
                waiting[submit(item)] = index
            yield from _as_they_finish(waiting, interrupt, bar)
        except KeyboardInterrupt:
            _abandon(waiting, interrupt)
            running = [future for future in waiting if not future.cancelled()]
            wait(running, timeout=None if isinstance(pool, ThreadPoolExecutor) else _GRACE)
            yield from _take_results(waiting)
            raise
        finally:
            _abandon(waiting, interrupt)


def _run(function: Callable[[Item], Result], interrupt: Interrupt, item: Item) -> Result:
    token = current_interrupt.set(interrupt)
    try:
        with single_blas_thread:
            return function(item)
    finally:
        current_interrupt.reset(token)


def _submitter(pool: Executor, function: Callable[[Item], Result]) -> Callable[[Item], Future[Result]]:
    if cluster.is_dask(pool):
        return cluster.Shipment(pool, function).submit

    def submit(item: Item) -> Future[Result]:
        try:
            return pool.submit(function, item)
        except BrokenExecutor as error:  # A worker died before all tasks were in. The earlier ones may have finished.
            refused: Future[Result] = Future()
            refused.set_exception(error)
            return refused

    return submit


def _as_they_finish(waiting: dict[Future[Result], int], interrupt: Interrupt, bar: Bar) -> Iterator[tuple[int, Result]]:
    """Empty `waiting`. A task's own error is raised at once, and the loss of tasks only at the end."""
    total = len(waiting)
    losses: list[BaseException] = []
    while waiting and not interrupt.is_set():
        done = wait(waiting, timeout=_POLL, return_when=FIRST_COMPLETED).done
        before = len(waiting)
        yield from _take_results(waiting)
        for future in done & waiting.keys():
            error = BrokenExecutor("The task was cancelled.") if future.cancelled() else future.exception()
            assert error is not None
            if not (isinstance(error, BrokenExecutor) or cluster.is_killed_worker(error)):
                raise error
            losses.append(error)
            del waiting[future]
        bar.advance(before - len(waiting))
    if interrupt.is_set():
        raise KeyboardInterrupt
    if losses:
        raise LostTasks(
            f"The executor lost {len(losses)} of {total} tasks, as when a worker process dies or runs out of memory "
            f"({type(losses[0]).__name__}: {losses[0]}). Run them again on a new executor."
        ) from losses[0]


def _take_results(waiting: dict[Future[Result], int]) -> Iterator[tuple[int, Result]]:
    """Remove the tasks that have succeeded from `waiting`, and yield their results."""
    for future in list(waiting):
        if future.done() and not future.cancelled() and future.exception() is None:
            yield waiting.pop(future), future.result()


def _abandon(futures: Iterable[Future[Any]], interrupt: Interrupt) -> None:
    for future in futures:
        future.cancel()
    interrupt.set()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise SysidError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
