"""Files that are written under a temporary name, and the removal of those that killed runs left.

A writer holds the kernel's lock on its file, and the lock ends with the process. Some shared file
systems show a lock on one node only, so the name says which machine's lock to trust.
"""

import hashlib
import os
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

PREFIX, SUFFIX = ".fcscale-", ".tmp"
ABANDONED_SECONDS = 24 * 3600  # with no write, for a file whose lock proves nothing
# A folder is listed again only after this many times as long as its last listing took, so that
# writing n files into it does not take n² steps.
_LISTING_INTERVAL = 100
_FOLDERS_REMEMBERED = 4096
_next_listing: dict[str, float] = {}


def boot_id() -> str:
    """The number that Linux draws at each start, which its containers share; empty elsewhere."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


@cache
def _own_prefix() -> str:
    machine = boot_id() or socket.gethostname()
    return f"{PREFIX}{hashlib.sha256(machine.encode()).hexdigest()[:12]}-"


def try_lock(handle: int) -> bool | None:
    """Whether the file's lock was free, and is now held; None where there are no locks."""
    try:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    return True


def _remove_if_abandoned(path: str) -> None:
    if os.path.islink(path) or not os.path.isfile(path):
        return
    with open(path, "r+b") as file:  # NFS locks only a file that is open for writing
        was_free = try_lock(file.fileno())
        is_idle = time.time() - os.fstat(file.fileno()).st_mtime > ABANDONED_SECONDS
        if was_free and (is_idle or os.path.basename(path).startswith(_own_prefix())):
            os.unlink(path)  # before the lock is released to a writer that has just made the file
    if was_free is None and is_idle:
        os.unlink(path)


def remove_abandoned(folder: str) -> None:
    """Delete the temporary files in a folder whose writers have died."""
    start, spent = time.monotonic(), time.thread_time()
    if start < _next_listing.get(folder, 0):
        return
    with suppress(OSError):
        names = [n for n in os.listdir(folder) if n.startswith(PREFIX) and n.endswith(SUFFIX)]
        if len(_next_listing) >= _FOLDERS_REMEMBERED:
            _next_listing.clear()
        _next_listing[folder] = start + _LISTING_INTERVAL * (time.thread_time() - spent)
        for name in names:
            with suppress(OSError):
                _remove_if_abandoned(os.path.join(folder, name))


class Temporary(NamedTuple):
    path: str
    holder: BinaryIO  # of the lock

    def open(self) -> BinaryIO:
        """Open the file by the holder's handle, as SMB's locks demand. Closing it keeps the lock."""
        return os.fdopen(os.dup(self.holder.fileno()), "r+b")

    def move_to(self, target: str) -> None:
        try:
            os.replace(self.path, target)
        except OSError:  # Windows and some shared folders cannot rename an open file
            self.holder.close()
            os.replace(self.path, target)


@contextmanager
def temporary_file(folder: str, shown: str) -> Iterator[Temporary]:
    """A new, empty file, which is gone after the block. Errors call it `shown`."""
    remove_abandoned(folder)
    while True:
        path = os.path.join(folder, f"{_own_prefix()}{uuid.uuid4().hex}{SUFFIX}")
        try:
            with open(path, "x+b") as holder:
                # Until it is locked, another run may take it for abandoned.
                if try_lock(holder.fileno()) is not False and os.path.exists(path):
                    yield Temporary(path, holder)
                    return
        except OSError as error:
            if error.filename in (None, path):
                error.filename = shown
            raise
        finally:
            with suppress(OSError):
                os.unlink(path)
