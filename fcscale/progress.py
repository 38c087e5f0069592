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


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def advance(stage: str, done: int, total: int) -> None:
    _listener.get()(stage, done, total)
