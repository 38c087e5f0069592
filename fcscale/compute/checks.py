"""What must be true of the scheduler and the workers before a job starts on them."""

import os
import time
import uuid
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from distributed import Client

from fcscale import __version__
from fcscale.compute.queues import has_queue, jobs_remain
from fcscale.compute.resources import LEAST_MEMORY
from fcscale.errors import FcscaleError, InputError
from fcscale.places.location import Location, cause
from fcscale.progress import log

_WORKER_SECONDS = 15
_SHARED_DISK_SECONDS = 5  # a network file system may be slow to show a new file
_UNSTATED_MEMORY = 2_000_000_000  # per thread, for a worker that has no limit
_NAMED = 5  # workers in one message
# In the scheduler's metadata: how many workers there can still be, if whoever starts them knows.
MOST_WORKERS = "fcscale-most-workers"
JOBS_ENDED = (
    "All of the cluster's jobs have ended: they failed, were cancelled or ran out of time. See their "
    "logs, and run the same command, which resumes."
)


def on_workers(
    client: Client, function: Callable[..., Any], *arguments: Any, **where: Any
) -> dict[str, Any]:
    """Call a function on each worker, and leave out one that is lost meanwhile."""
    answers = client.run(function, *arguments, on_error="return", **where)
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}


def _still_possible(client: Client, wanted: int) -> int:
    return max(1, min(wanted, client.get_metadata(MOST_WORKERS, default=wanted)))


def wait_for_workers(client: Client, wanted: int) -> dict[str, dict[str, Any]]:
    start, said = time.monotonic(), False
    asked, summons = start, None
    while len(workers := client.scheduler_info(n_workers=-1)["workers"]) < wanted:
        summons = summons or client.submit(int, pure=False)  # an adaptive cluster waits for a task
        has_ended = len(workers) >= _still_possible(client, wanted)
        if time.monotonic() - asked > _WORKER_SECONDS:
            asked, has_ended = time.monotonic(), has_ended or jobs_remain(client) is False
        if has_ended and not workers:
            raise FcscaleError(JOBS_ENDED)
        if has_ended:
            log.warning(
                f"Starting with {len(workers)} of {wanted} workers: the others' jobs have ended."
            )
            break
        queued, waited = has_queue(client), time.monotonic() - start
        if waited > _WORKER_SECONDS and not queued:
            raise InputError(
                f"The scheduler at {client.scheduler.address} has {len(workers) or 'no'} workers after "
                f"{_WORKER_SECONDS} s, and the job needs {wanted}. Start them with `dask worker`."
            )
        if not said and (queued or waited > 2):
            said = True
            log.info(
                "Waiting for workers"
                + (": their jobs are pending in the queue." if queued else ".")
            )
        time.sleep(0.2)
    return workers


def _refuse(faults: dict[str, str], advice: str) -> None:
    if faults:
        named = "; ".join(f"worker {name} {why}" for name, why in sorted(faults.items())[:_NAMED])
        more = f"; and {len(faults) - _NAMED} more" if len(faults) > _NAMED else ""
        raise InputError(f"{named[0].upper()}{named[1:]}{more}. {advice}")


def _version_query() -> Callable[[], str]:
    def installed() -> str:  # local, so that it travels whole to a machine that lacks fcscale
        try:
            import fcscale

            return f"fcscale {fcscale.__version__}"
        except (ImportError, AttributeError):  # a folder of that name imports, as an empty package
            return "no fcscale"

    return installed


def _install() -> str:
    return f"Install fcscale {__version__} there, with dask {version('dask')}."


def scheduler_has_fcscale(client: Client) -> None:
    """Refuse a scheduler without this fcscale. It runs no task, but it unpickles each graph."""
    has = client.run_on_scheduler(_version_query())
    if has != f"fcscale {__version__}":
        raise InputError(f"The scheduler at {client.scheduler.address} has {has}. {_install()}")


def workers_have_fcscale(client: Client) -> None:
    installed = on_workers(client, _version_query())
    faults = {
        name: f"has {has}" for name, has in installed.items() if has != f"fcscale {__version__}"
    }
    _refuse(faults, _install())


def _network() -> str | None:
    """Names the running kernel and this process's network namespace, on Linux."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink(
            "/proc/self/ns/net"
        )
    except OSError:
        return None


def share_this_host(client: Client) -> bool:
    """Whether the client can surely connect to the workers, which a firewall may otherwise prevent."""
    here = _network()
    return here is not None and set(on_workers(client, _network).values()) == {here}


def _unreachable(
    reads: Sequence[Location], probe: Location | None, output: Location | None
) -> str | None:
    for place in reads:
        try:
            if not place.exists():
                return f"cannot find {place.recorded}"
            if not place.is_dir():
                place.open().close()
        except (FcscaleError, OSError) as error:
            return f"cannot read {place.recorded} ({cause(error)})"
    if probe and output:
        deadline = time.monotonic() + _SHARED_DISK_SECONDS
        try:
            while not probe.exists():
                if time.monotonic() > deadline:
                    return f"does not see the folder of {output.recorded}"
                time.sleep(0.2)
            reply = probe.sibling(f"{probe.name}-{uuid.uuid4().hex}")
            reply.write(b"")
            reply.remove()
        except (FcscaleError, OSError) as error:
            return f"cannot write {output.recorded} ({cause(error)})"
    return None


def reachable(client: Client, reads: Sequence[Location], writes: Location | None) -> None:
    """A file made here must show there: a folder of the same name may be another disk."""
    probe = None if writes is None else writes.sibling(f".fcscale-{uuid.uuid4().hex}")
    try:
        if probe:
            probe.parent.make_dir()
            probe.write(b"")
        answers = on_workers(client, _unreachable, reads, probe, writes)
    finally:
        if probe:
            probe.remove()
    faults = {name: why for name, why in answers.items() if why}
    _refuse(faults, "Use a shared file system, or a URL with credentials on every worker.")


def memory_per_thread(workers: dict[str, dict[str, Any]], asked: int | None) -> int:
    small = {
        name: f"has a memory limit of {worker['memory_limit'] // 10**6}MB, too small to work"
        for name, worker in workers.items()
        if 0 < (worker["memory_limit"] or 0) < LEAST_MEMORY
    }
    _refuse(small, f"Give each at least {LEAST_MEMORY // 10**6}MB.")
    shares = [
        min(filter(None, [worker["memory_limit"], asked]), default=0) // worker["nthreads"]
        for worker in workers.values()
    ]
    return min(share or _UNSTATED_MEMORY for share in shares)
