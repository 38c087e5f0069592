"""glibc's allocator, set so that a chunk's freed arrays are used again, not faulted in anew."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8
_DEFAULT_BYTES = 128 << 10
_KEPT_BYTES = 64 << 20
_KEPT_BY_PROCESS_BYTES = 512 << 20  # about all that a brain of a million streamlines uses
_LIBRARY_BYTES = 350_000_000  # of a worker that has loaded numba and dask.dataframe
_KEPT_SHARE = 32  # of the rest of its memory, at most: Dask pauses one that nears its limit
_UNDO_SECONDS = 2
_NANNYS_TRIM = "MALLOC_TRIM_THRESHOLD_"


def _mallopt(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):  # not every C library has it
            ctypes.CDLL(None).mallopt(option, value)


def _set(trim: int, pad: int, mapped: int) -> None:
    for option, value in ((_TRIM_THRESHOLD, trim), (_TOP_PAD, pad), (_MMAP_THRESHOLD, mapped)):
        _mallopt(option, value)


def keep_freed_memory() -> None:
    """Give the whole process one heap that keeps freed memory, so that any thread reuses it."""
    _mallopt(_ARENA_MAX, 1)
    _set(_KEPT_BY_PROCESS_BYTES, _KEPT_BYTES // 8, _KEPT_BYTES // 2)


def release_freed_memory() -> None:
    """Return to the system the free pages amid the heap too, which `free` keeps."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def _on_worker(kept: int) -> None:
    trim = os.environ.get(_NANNYS_TRIM, "")
    if trim.isdecimal() and kept:
        _set(kept, kept // 8, kept // 2)
    elif trim.isdecimal():
        _set(int(trim), _DEFAULT_BYTES, _DEFAULT_BYTES)


@contextmanager
def kept_by_workers(client: Any, memory: int) -> Iterator[None]:
    """Let workers keep freed memory during a job. Dask's own setting would double its time."""
    client.run(
        _on_worker,
        min(_KEPT_BYTES, max(memory - _LIBRARY_BYTES, memory // 4) // _KEPT_SHARE),
        on_error="ignore",
    )
    try:
        yield
    finally:
        if client.status == "running":
            with suppress(Exception):  # the scheduler or a worker may be gone
                client.run(_on_worker, 0, on_error="ignore", callback_timeout=_UNDO_SECONDS)
