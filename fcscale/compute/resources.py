"""The options that say where a job runs. None of them changes its result."""

import operator
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fcscale import limits
from fcscale.errors import InputError

THREADS, LOCAL = "threads", "local"
DEVICES = ("auto", "cpu", "gpu")
# A worker process takes about 250 MB once it has loaded its libraries.
LEAST_MEMORY = 500_000_000
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40}


@dataclass(frozen=True)
class Resources:
    scheduler: str = THREADS
    workers: int | None = None
    memory_limit: int | None = None  # bytes per worker
    device: str = "auto"

    @classmethod
    def checked(
        cls, scheduler: str, workers: int | None, memory_limit: str | int | None, device: str
    ) -> "Resources":
        scheduler = os.fspath(scheduler)
        if workers is not None:
            workers = limits.whole("--workers", workers, 1, limits.WORKERS)
        memory = None if memory_limit is None else _bytes(memory_limit)
        return cls(scheduler, workers, memory, limits.choice("--device", device, DEVICES))


def _bytes(given: str | int) -> int:
    parts = re.fullmatch(
        r"([0-9.]{1,20}(?:e[0-9]{1,2})?) *((?:[kmgt]i?)?)b?", str(given).strip().lower()
    )
    try:
        size = int(float(parts[1]) * _UNITS[parts[2]]) if parts else None
    except ValueError:
        size = None
    if size is None:
        raise InputError(f"--memory-limit must be a size such as 2GB or 1500MB, not {given!r}.")
    if size < LEAST_MEMORY:
        raise InputError(
            f"--memory-limit {given} is too small to work: a worker needs about half of "
            f"{LEAST_MEMORY // 10**6}MB for its libraries alone. Give at least that."
        )
    return size


def _control_group_values(*names: str) -> list[list[str]]:
    """The words of these files in this process's control groups, where SLURM and containers put limits."""
    values = []
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            top = _GROUPS / controllers
            group = Path(path.lstrip("/"))
            for file in (
                top / folder / name for folder in (group, *group.parents) for name in names
            ):
                with suppress(OSError):
                    values.append(file.read_text().split())
    return values


def _slurm(name: str) -> list[int]:
    """One of the limits that SLURM gives its job, if any. Not every cluster enforces them."""
    text = os.environ.get(f"SLURM_{name}", "")
    return [int(text)] if text.isdecimal() and int(text) else []


def cores() -> int:
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    first_version = (_control_group_values(f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    for words in [*_control_group_values("cpu.max"), *map(operator.add, *first_version)]:
        if len(words) == 2 and words[0].isdigit():
            counts.append(-(-int(words[0]) // int(words[1])))
    return max(1, min([*counts, *_slurm("CPUS_PER_TASK"), *_slurm("CPUS_ON_NODE")]))


def machine_memory() -> int:
    """The bytes that this process may use."""
    import psutil

    sizes = [psutil.virtual_memory().total]
    for words in _control_group_values("memory.max", "memory.limit_in_bytes"):
        sizes += [int(word) for word in words if word.isdigit()]
    sizes += [megabytes << 20 for megabytes in _slurm("MEM_PER_NODE")]
    sizes += [megabytes * cores() << 20 for megabytes in _slurm("MEM_PER_CPU")]
    with suppress(ImportError):
        import resource

        # These two also count what is reserved and never used.
        for limit in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (size := resource.getrlimit(limit)[0]) > 0:
                sizes.append(size // 2)
    return min(sizes)
