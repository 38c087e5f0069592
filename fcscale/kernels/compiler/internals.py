"""The private parts of numba that `cache.py` uses, and whether this numba has them."""

import inspect
from pkgutil import resolve_name

import numba

NEWEST_TESTED = (0, 68)  # pyproject.toml has the same bound

# Each private name, with its leading parameters if it is called or overridden.
_EXPECTED = {
    "core.bytecode:FunctionIdentity._unique_ids": "",
    "core.caching:NullCache.load_overload": "self sig target_context",
    "core.caching:NullCache.save_overload": "self sig cres",
    "core.codegen:JITCodeLibrary.has_dynamic_globals": "",
    "core.codegen:JITCPUCodegen.magic_tuple": "self",
    "core.compiler:CompileResult._rebuild": "target_context",
    "core.compiler:CompileResult._reduce": "self",
    "core.cpu:CPUContext.refresh": "self",
    "core.cpu:CPUTargetOptions.no_cfunc_wrapper": "",
    "core.runtime:rtsys.initialize": "ctx",
    "core.serialize:dumps": "obj",
    "misc.appdirs:AppDirs.user_cache_dir": "",
}


def _is_as_expected(name: str, leading: list[str]) -> bool:
    try:
        member = resolve_name(f"numba.{name}")
        return not leading or list(inspect.signature(member).parameters)[: len(leading)] == leading
    except (ImportError, AttributeError, TypeError, ValueError):
        return False


def incompatibility() -> str | None:
    """Why the private parts of the installed numba cannot be trusted, or None if they can."""
    if tuple(int(part) for part in numba.__version__.split(".")[:2]) > NEWEST_TESTED:
        return "is newer than this fcscale was tested with"
    for name, parameters in _EXPECTED.items():
        if not _is_as_expected(name, parameters.split()):
            return f"has changed its {name.partition(':')[2]}"
    if not hasattr(numba.njit(lambda: None), "_cache"):
        return "has changed its Dispatcher._cache"
    return None
