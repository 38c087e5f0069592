"""Run one function for each subject: side by side, with the large ones split among idle workers."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

from fcscale import progress
from fcscale.compute.engine import Engine, thread_pool
from fcscale.compute.memory import BoundedEngine
from fcscale.errors import FcscaleError
from fcscale.places.location import cause

Subject = TypeVar("Subject")
Outcome = TypeVar("Outcome")

# The fewest streamlines for which a further thread, or a further process, is worth its tasks.
_STREAMLINES_PER_THREAD, _STREAMLINES_PER_PROCESS = 50_000, 250_000
# A subject spends a tenth to a quarter of its time waiting for the disk or the interpreter's lock.
_WORKERS_PER_EXTRA_SUBJECT = 4


def failure_message(place: object, error: BaseException) -> str:
    """Why a subject failed, for its row of a table. `place` is named unless the error names a file."""
    for fault in (error, error.__cause__):
        if isinstance(fault, UnicodeEncodeError) and fault.encoding != "utf-8":
            return f"{place}: a name cannot be written in {fault.encoding}. Set PYTHONUTF8=1."
    if isinstance(error, FcscaleError):
        return str(error)
    return f"{getattr(error, 'filename', None) or place}: {cause(error)}."


def _widths(engine: Engine, streamlines: Sequence[int]) -> dict[int, int]:
    """How many workers each subject may use, by its number, the largest subject first.

    On threads it is the subject's share of what is left when it starts, so that the workers which
    would idle at the end help with the last ones. On a cluster it is its share of the whole.
    """
    order = sorted(range(len(streamlines)), key=lambda number: -streamlines[number])
    sizes = [max(streamlines[number], 1) for number in order]
    lefts = list(accumulate(reversed(sizes)))[::-1]
    widths = {}
    for number, size, left in zip(order, sizes, lefts, strict=True):
        share, worth = math.ceil(engine.workers * size / left), size // _STREAMLINES_PER_THREAD
        if engine.is_distributed:
            share, worth = engine.workers * size // lefts[0], size // _STREAMLINES_PER_PROCESS
        elif isinstance(engine, BoundedEngine):  # more threads would take more memory
            share = engine.workers // len(sizes)
        widths[number] = max(1, min(share, worth))
    return widths


def _attempt(
    function: Callable[[Engine, Any], Any],
    failed: Callable[..., Any] | None,
    engine: Engine,
    subject: Any,
) -> Any:
    try:
        with progress.silenced():
            return function(engine, subject)
    except Exception as error:  # whatever one subject meets, the others must finish
        if failed is None:
            raise
        return failed(subject, error)


def map_subjects(
    engine: Engine,
    stage: str,
    function: Callable[[Engine, Subject], Outcome],
    subjects: Sequence[Subject],
    streamlines: Sequence[int] | None = None,
    failed: Callable[[Subject, Exception], Outcome] | None = None,
) -> list[Outcome]:
    """Return `function(its_engine, subject)` for each subject, in their order.

    The function is sent to each worker once. It runs again if its worker is lost, so it should look
    for a result that it has saved. With `streamlines`, a rough count for each, the largest subjects
    start first and may be split. `failed` gives the outcome of a subject that raises, or that kills
    its worker; without it, that error is raised.
    """
    widths = _widths(engine, streamlines or [0] * len(subjects))
    attempt = partial(_attempt, function, failed)
    whole = {n: subjects[n] for n, width in widths.items() if engine.is_distributed and width == 1}
    queue, stopped = deque(n for n in widths if n not in whole), threading.Event()
    outcomes: dict[int, Outcome] = {}
    sharing = engine.for_cohort() if subjects[1:] else engine

    def run_next(_: int) -> None:
        number = queue.popleft()  # Dask starts independent tasks in no fixed order
        share = (
            replace(sharing, workers=widths[number]) if widths[number] > 1 else engine.within_task()
        )
        outcomes[number] = attempt(replace(share, stopped=stopped), subjects[number])

    # A split subject's tasks go to the engine, so the threads that wait for them are apart.
    extra = min(engine.spare_threads, math.ceil(engine.workers / _WORKERS_PER_EXTRA_SUBJECT))
    with thread_pool(engine.workers + extra, "fcscale-subject") as pool:
        try:
            if not whole:
                Engine(1, engine.memory, pool=pool).map(stage, run_next, range(len(queue)))
            split = [pool.submit(run_next, number) for number in list(queue)] if pool else []
            for number, outcome in zip(
                whole, engine.run_whole(stage, attempt, [*whole.values()]), strict=True
            ):
                if (is_lost := isinstance(outcome, Exception)) and failed is None:
                    raise outcome
                outcomes[number] = (
                    failed(subjects[number], outcome) if failed and is_lost else outcome
                )
            for future in split:
                future.result()
        finally:
            stopped.set()
    return [outcomes[number] for number in range(len(subjects))]
