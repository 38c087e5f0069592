"""How the library tells its caller what it is doing: a logger, and a hook for progress bars."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("fcscale")

Listener = Callable[[str, int, int], None]  # the stage, tasks done, tasks in all


def ignore(stage: str, done: int, total: int) -> None:
    pass


_listener: ContextVar[Listener] = ContextVar("listener", default=ignore)
_silent = ContextVar("silent", default=False)
log.addFilter(lambda _: not _silent.get())


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the progress of one of many jobs that run side by side, whose caller speaks for all."""
    token = _silent.set(True)
    try:
        with listening(ignore):
            yield
    finally:
        _silent.reset(token)


def some(names: list[str], most: int = 5) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - most:,} more" if names[most:] else ""
    return ", ".join(names[:most]) + more


def advance(stage: str, done: int, total: int) -> None:
    _listener.get()(stage, done, total)
