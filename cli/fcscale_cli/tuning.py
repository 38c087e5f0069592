"""Settings of the whole process, which a library may not make."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

# Imports make many objects that live on, and looking through them for cycles is wasted.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
# A thread that returns from a kernel waits this long for another that is running Python.
_SWITCH_SECONDS = 0.0005
# glibc's trim threshold, top pad and mmap threshold: a chunk's freed arrays are used again, rather
# than given back and faulted in anew.
_MALLOC = {-1: 64 << 20, -2: 8 << 20, -3: 16 << 20}


def tune() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Tasks are the unit of parallel work, so BLAS's own threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        with suppress(AttributeError):  # not every C library has it
            for option, value in _MALLOC.items():
                ctypes.CDLL(None).mallopt(option, value)
