"""A lease on an output: a small file that names a run, and that the run renews while it lives."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fcscale.errors import DeniedError, FcscaleError, InputError
from fcscale.places.location import Location, cause
from fcscale.places.temporary import boot_id

_RENEW_SECONDS = 10
STALE_SECONDS = 60
_SETTLE_SECONDS = 0.2  # lets the later of two simultaneous leases overwrite the earlier


class BusyError(InputError):
    pass


def busy(output: Location, more: str = "") -> BusyError:
    return BusyError(
        f"{output}: another run is writing it. Wait for that run, or choose another output.{more}"
    )


def unwritable(output: Location, error: OSError) -> Exception:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return OSError(error.errno, error.strerror, output.shown)
    return InputError(f"{output}: cannot be written: {cause(error)}. Choose another output.")


def _machine() -> dict[str, str]:
    """Nodes may share a name, but not the number that Linux draws at each start."""
    return {"host": socket.gethostname(), "boot": boot_id()}


def _start_time(pid: int) -> str | None:
    """When a process started, which tells it from a later one of its number; None if it has ended."""
    if os.path.exists("/proc/self/stat"):  # unlike psutil's time, this does not move with the clock
        try:
            state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            return None
        return None if state == b"Z" else fields[18].decode()
    import psutil

    try:
        return str(psutil.Process(pid).create_time())
    except psutil.Error:
        return None


def _holder(file: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read()))
    except DeniedError:  # which is how S3 may say that there is none
        return {}
    except InputError:
        raise
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _is_alive(holder: dict[str, Any]) -> bool:
    renewed, pid = holder.get("time"), holder.get("pid")
    if not isinstance(renewed, int | float) or not isinstance(pid, int):
        return False
    if time.time() - renewed >= STALE_SECONDS:
        return False
    is_here = all(holder.get(key, value) == value for key, value in _machine().items())
    if is_here:
        birth = _start_time(pid)
        return birth is not None and holder.get("birth", birth) == birth
    return True


class _Lease:
    def __init__(self, file: Location, output: Location) -> None:
        self._file, self._output = file, output
        self._token, self._ended = uuid.uuid4().hex, threading.Event()
        self._run = _machine() | {"pid": os.getpid(), "birth": _start_time(os.getpid())}

    def _text(self) -> bytes:
        return json.dumps(self._run | {"token": self._token, "time": time.time()}).encode()

    def _is_held(self) -> bool:
        return _holder(self._file).get("token") == self._token

    def _create(self) -> bool:
        """Try to create the lease. Only one process can, even on NFS, so the usual case needs no wait."""
        try:
            with open(self._file.address, "xb") as file:
                file.write(self._text())
        except FileExistsError:
            return False
        return True

    def take(self) -> None:
        if not self._file.is_url:
            if self._create():
                return
            if not _holder(self._file):
                time.sleep(_SETTLE_SECONDS)  # its creator may be about to fill it
        if _is_alive(_holder(self._file)):
            more = f" If that run has died, its lease ends within {STALE_SECONDS} s."
            raise busy(self._output, more)
        self._file.write(self._text())
        time.sleep(_SETTLE_SECONDS)
        if not self._is_held():
            self._file.read()  # one who may write but not read learns that here
            raise busy(self._output)

    def keep(self) -> None:
        while not self._ended.wait(_RENEW_SECONDS):
            with suppress(FcscaleError, OSError):  # the run's own writes report such faults
                if self._is_held():
                    self._file.write(self._text())

    def confirm(self) -> None:
        if not self._is_held():
            with suppress(FileNotFoundError):
                self._file.read()  # credentials that have expired are named as such
            raise FcscaleError(f"{self._output}: another run has taken it over, so this one stops.")

    def end(self, heartbeat: threading.Thread) -> None:
        self._ended.set()
        heartbeat.join()
        with suppress(FcscaleError, OSError):
            if self._is_held():
                self._file.remove()


@contextmanager
def leased(file: Location, output: Location) -> Iterator[Callable[[], None]]:
    """Keep a lease in `file`. The function that is yielded raises if it has been lost."""
    lease = _Lease(file, output)
    try:
        lease.take()
    except OSError as error:
        raise unwritable(output, error) from None
    heartbeat = threading.Thread(target=lease.keep, daemon=True)
    heartbeat.start()
    try:
        yield lease.confirm
    finally:
        lease.end(heartbeat)
