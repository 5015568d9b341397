"""Feeds the data to a `Body` in long runs of lines, of which several are parsed at once."""

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from sysidkit_plugins.readers.grid.body import FOOTER_ROWS, Body, Cells
from sysidkit_plugins.readers.grid.layout import Row
from sysidkit_plugins.readers.text.bulk import BulkParser, Run
from sysidkit_plugins.readers.text.lines import Lines
from sysidkit_plugins.readers.text.splitting import split_rows

_THREADS = min(4, os.cpu_count() or 1)  # One thread decodes, and it cannot keep more than these busy.


def add_runs(body: Body, lines: Lines, parser: BulkParser, place: Callable[[Row], Row]) -> None:
    """Take all but the last lines, where a footer or a cut would be. `place` prepares each row that is read alone."""
    pending: deque[tuple[Run, Future[list[Cells] | None]]] = deque()

    def settle(leave: int) -> None:
        while len(pending) > leave:
            run, parsed = pending.popleft()
            if columns := parsed.result():
                body.add_columns(columns, run.lines)
            else:
                own = Lines([run.encoded.decode()], before=run.lines.start - 1)
                body.add_rows(map(place, split_rows(own, parser.delimiter)))

    # pandas sets and restores the warning filters, which threads would get wrong between them.
    with warnings.catch_warnings(), ThreadPoolExecutor(_THREADS) as pool:
        while (run := Run(lines.ahead(spare=FOOTER_ROWS + 1), lines.number + 1)).lines:
            if b'"' in run.encoded and run.count('"') % 2:  # A quoted cell may reach into the next run.
                settle(leave=0)
                body.add_rows(map(place, _until(split_rows(lines, parser.delimiter), run.lines[-1])))
                continue
            lines.skip(run.characters, len(run.lines))
            settle(leave=_THREADS - 1)
            pending.append((run, pool.submit(parser.parse, run)))
        settle(leave=0)


def _until(rows: Iterator[Row], line: int) -> Iterator[Row]:
    for row in rows:
        yield row
        if row.line >= line:
            return
