"""The decorators that compile every kernel, with numba's options."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from fcscale.kernels.compiler import source_digest
from fcscale.kernels.compiler.internals import incompatibility
from fcscale.progress import log


def _cached_by_numba(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Cache a kernel through numba's public interface alone: the same results, and a slower start."""
    if source_digest.covers(function):
        # numba checks only the kernel's own file for changes, and not those of what it inlines.
        # It names its cache files after the function, so a digest in that name covers them all.
        function.__qualname__ += f"_{source_digest.of_files(function.__module__)[:16]}"
        with suppress(RuntimeError):  # no cache folder can be written
            return numba.njit(cache=True, **options)(function)
    return numba.njit(**options)(function)


if _reason := incompatibility():
    cached_kernel = _cached_by_numba
    log.warning(
        f"numba {numba.__version__} {_reason}, so fcscale uses only its public interface. "
        "Results are the same, but runs are slower. Upgrade fcscale, or install an earlier numba."
    )
else:
    from fcscale.kernels.compiler.cache import cached_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`: it allows reordering and fused multiply-adds, either of which can change a label.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    return cast(Function, cached_kernel(function, _OPTIONS))


def inline(function: Function) -> Function:
    """Let kernels call a plain function, which LLVM always inlines into them."""

    @overload(function, jit_options={"error_model": "numpy", "forceinline": True}, strict=False)
    def implementation(*arguments: Any) -> Callable[..., Any]:
        return function

    return function
