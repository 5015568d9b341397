"""A progress bar for work that turns out to be long, shown only on a terminal."""

import sys
import threading
import time
from typing import Any, ClassVar

_PATIENCE = 0.5


class Bar:
    """Only the outermost bar on the main thread is drawn."""

    _owner: ClassVar["Bar | None"] = None

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._done, self._began = label, total, 0, time.monotonic()
        self._display: Any = None

    def __enter__(self) -> "Bar":
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        if Bar._owner is None and on_terminal and threading.current_thread() is threading.main_thread():
            Bar._owner = self
        return self

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if Bar._owner is not self or time.monotonic() - self._began < _PATIENCE:
            return
        if self._display is None:
            from rich import console, progress

            columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
            self._display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                *columns,
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._display.add_task(self._label, total=self._total)
            self._display.start()
        self._display.update(self._display.task_ids[0], completed=self._done)

    def __exit__(self, *_: object) -> None:
        if self._display is not None:
            self._display.stop()
        if Bar._owner is self:
            Bar._owner = None
