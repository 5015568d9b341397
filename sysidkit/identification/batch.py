"""Fits many records, each on its own."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import xarray as xr

from sysidkit.errors import SysidError
from sysidkit.identification.identify import Job, announce, check_options, prepare
from sysidkit.interfaces.fit import Fit
from sysidkit.parallel import check_executor, map_tasks


def identify_batch(
    records: Iterable[xr.Dataset], *, executor: Executor | None = None, **options: Any
) -> list[Fit | SysidError]:
    """`identify` for each record, in parallel. `options` are those of `identify`.

    Returns a fit for each record, in order. A record that fails gets its error in its place, with a warning, and the
    others are kept. So are the finished ones after Ctrl-C.
    """
    if isinstance(records, xr.Dataset):
        raise SysidError("identify_batch takes a list of datasets, not one dataset.")
    check_options(**options)
    check_executor(executor)
    results: list[Fit | SysidError] = []
    jobs: dict[int, Job] = {}
    for index, record in enumerate(records):
        try:
            jobs[index] = prepare(record, **options)
            results.append(SysidError("Interrupted before this record was fitted."))
        except SysidError as error:
            results.append(error)
    positions = list(jobs)
    try:
        for index, result in map_tasks(run_job, jobs.values(), executor, "Records"):
            results[positions[index]] = result
    except KeyboardInterrupt:
        if not any(isinstance(result, Fit) for result in results):
            raise
    announce([f"Record {i + 1} failed: {result}" for i, result in enumerate(results) if not isinstance(result, Fit)])
    return results


def run_job(job: Job) -> Fit | SysidError:
    try:
        return job.run()
    except Exception as error:  # A plugin may raise anything, and one record must not cost the others.
        return error if isinstance(error, SysidError) else SysidError(f"{type(error).__name__}: {error}")
