"""Notes, warnings and progress bars, all on standard error."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fcscale.progress import listening, log

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names from files must not steer the terminal, nor fail to be encoded."""
    text = _CONTROL.sub(lambda control: repr(control[0])[1:-1], text)
    return text.encode("utf-8", "backslashreplace").decode()


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def _bars() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bars:
        bar = bars.add_task("starting", total=None)

        def show(stage: str, done: int, total: int) -> None:
            # One more than the total, or rich would stop the clock between stages.
            bars.update(bar, description=f"{stage:<14}", completed=done, total=max(total, done + 1))

        with listening(show):
            yield


@contextmanager
def talking(quiet: bool) -> Iterator[None]:
    handler, level = _Handler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        if quiet or not sys.stderr.isatty():
            yield
        else:
            with _bars():
                yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
