"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from fcscale.progress import log

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`: it allows reordering and fused multiply-adds, either of which can change a label.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A part of other kernels, which LLVM always inlines into them."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said and _.data["dispatcher"].py_func.__module__.startswith("fcscale."):
            self.said = True
            log.info("Compiling kernels for this machine. This happens once, in under a minute.")

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
