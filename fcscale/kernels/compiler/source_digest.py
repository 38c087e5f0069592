"""What a kernel's machine code depends on, in the project's own modules."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

# Parsing every module would take longer than loading its kernels. Only an import at the top level
# can give a kernel a name.
_IMPORT = re.compile(
    r"^(?:from[ \t]+(?P<home>[\w.]+)[ \t]+)?import[ \t]+(?P<names>\([^)]*\)|.*)", re.MULTILINE
)
_COMPILER = ("fcscale.kernels.compiler.jit",)  # it decides every kernel's code; its imports do not


class _Source(NamedTuple):
    digest: str
    imports: list[str]


def _imports(text: str, package: str) -> list[str]:
    """Every name that the text's imports could mean as a module."""
    modules = []
    for statement in _IMPORT.finditer(re.sub(r"#.*", "", text)):
        names = re.findall(r"[\w.]+", statement["names"])
        home = statement["home"]
        if home is None:
            modules += names
            continue
        if home.startswith("."):
            levels = len(home) - len(home.lstrip("."))
            home = f"{package.rsplit('.', levels - 1)[0]}.{home[levels:]}".rstrip(".")
        modules += [home, *(f"{home}.{name}" for name in names)]
    return modules


@cache
def _source(name: str) -> _Source:
    """A module's digest and imports, read at its import, before an upgrade can replace the file."""
    module = sys.modules[name]
    with open(module.__file__ or "", "rb") as file:
        data = file.read()
    imports = _imports(data.decode(), module.__package__ or "")
    return _Source(hashlib.sha256(data).hexdigest(), imports)


@cache
def modules_behind(name: str) -> tuple[str, ...]:
    """A module, and those of its project that it imports, directly or not."""
    projects = {"fcscale", name.partition(".")[0]}
    behind, waiting = {module for module in _COMPILER if module in sys.modules}, [name]
    for module in behind:
        _source(module)
    while waiting:
        module = waiting.pop()
        if module in behind or module not in sys.modules:
            continue
        # The top package holds no code for kernels, and a version that changes.
        if module != "fcscale" and module.partition(".")[0] in projects:
            behind.add(module)
            waiting += _source(module).imports
    return tuple(sorted(behind))


def covers(function: Callable[..., Any]) -> bool:
    """Whether source files alone decide a function's code. This reads them, if so."""
    if function.__closure__ or function.__module__ not in sys.modules:
        return False
    try:
        modules_behind(function.__module__)
    except (OSError, AttributeError):  # there is no source file
        return False
    return True


def of_files(*names: str) -> str:
    """A digest of the source behind these modules."""
    digests = [_source(module).digest for name in names for module in modules_behind(name)]
    return hashlib.sha256("".join(digests).encode()).hexdigest()


@cache
def stamp(name: str) -> str:
    """A digest of the source behind a module, and of the constants that it has in this process.

    numba freezes a constant into the code, and its module may be older than its file.
    """
    parts = []
    for module in modules_behind(name):
        values = vars(sys.modules[module]).items()
        constants = [item for item in values if item[0].isupper() and type(item[1]) in (int, float)]
        parts.append((module, _source(module).digest, constants))
    return hashlib.sha256(repr(parts).encode()).hexdigest()
