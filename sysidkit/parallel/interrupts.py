"""Passes Ctrl-C on to tasks. Only the main thread receives it, so the tasks of one call share an event."""

import threading
from contextvars import ContextVar


class Interrupt(threading.Event):
    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # Another process cannot see this event, so it gets its own.


current_interrupt: ContextVar[Interrupt | None] = ContextVar("interrupt", default=None)
"""The event of the running task, or None outside a task."""


def raise_if_interrupted() -> None:
    """Long tasks call this now and then."""
    if (event := current_interrupt.get()) is not None and event.is_set():
        raise KeyboardInterrupt


def note_interrupt() -> None:
    """Tell the sibling tasks that this one has absorbed a Ctrl-C."""
    if (event := current_interrupt.get()) is not None:
        event.set()
