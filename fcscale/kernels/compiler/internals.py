"""The private parts of numba that `cache.py` and `inlining.py` use, and whether this numba has them."""

import inspect
from pkgutil import resolve_name

import numba

NEWEST_TESTED = (0, 68)  # pyproject.toml has the same bound

# Each private name, with its leading parameters if it is called or overridden.
_EXPECTED = {
    "core.bytecode:FunctionIdentity._unique_ids": "",
    "core.caching:NullCache.load_overload": "self sig target_context",
    "core.caching:NullCache.save_overload": "self sig cres",
    "core.codegen:JITCodeLibrary": "codegen name",
    "core.codegen:JITCodeLibrary._finalize_final_module": "self",
    "core.codegen:JITCodeLibrary._optimize_final_module": "self",
    "core.codegen:JITCodeLibrary._optimize_functions": "self ll_module",
    "core.codegen:JITCodeLibrary.has_dynamic_globals": "",
    "core.codegen:JITCPUCodegen.magic_tuple": "self",
    "core.compiler:CompileResult._rebuild": "target_context",
    "core.compiler:CompileResult._reduce": "self",
    "core.compiler:Flags.error_model": "",
    "core.compiler:Flags.forceinline": "",
    "core.compiler:Flags.no_cfunc_wrapper": "",
    "core.compiler:Flags.no_compile": "",
    "core.compiler:Flags.no_cpython_wrapper": "",
    "core.compiler:Flags.nrt": "",
    "core.compiler:compile_extra": "typingctx targetctx func args return_type flags locals library",
    "core.cpu:CPUContext.add_linking_libs": "self libs",
    "core.cpu:CPUContext.call_internal": "self builder fndesc sig args",
    "core.cpu:CPUContext.refresh": "self",
    "core.cpu:CPUTargetOptions.no_cfunc_wrapper": "",
    "core.registry:cpu_target.target_context": "",
    "core.registry:cpu_target.typing_context": "",
    "core.runtime:rtsys.initialize": "ctx",
    "core.serialize:dumps": "obj",
    "core.typing.templates:AbstractTemplate": "",
    "core.typing.templates:infer_global": "val typ",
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
