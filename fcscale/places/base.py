"""The few operations that fcscale needs on a file or folder, whether a path or a URL names it."""

import hashlib
import os
import shutil
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, BinaryIO, ClassVar, NamedTuple

from fcscale import limits
from fcscale.errors import FcscaleError, InputError
from fcscale.places import addresses

PathLike = str | os.PathLike[str]

FILE, FOLDER, SPECIAL, MISSING = "file", "directory", "special", "missing"
HIDDEN = "hidden"  # a server says neither what is there nor whether anything is
_SAMPLED_BLOCKS = 16
_SAMPLED_BYTES = 16 << 10


class Status(NamedTuple):
    kind: str
    size: int = 0
    changed: str = ""  # a time or a version
    is_versioned: bool = False  # `changed` alone shows any change of content


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder. Like pathlib's `Path`, it is made as one of its registered subclasses."""

    address: str  # an absolute path, or a URL, which may hold a secret
    shown: str = field(compare=False)  # as the user wrote it, less any secret
    is_url: ClassVar[bool]

    _kinds: ClassVar[tuple[type["Location"], ...]] = ()

    def __new__(cls, address: str = "", shown: str = "") -> "Location":
        if cls is not Location:
            return super().__new__(cls)
        return super().__new__(next(kind for kind in cls._kinds if kind.accepts(address)))

    @staticmethod
    def register(*kinds: type["Location"]) -> None:
        """Add subclasses. An address gets the first that accepts it."""
        Location._kinds += kinds

    @staticmethod
    def of(given: "PathLike | Location") -> "Location":
        if isinstance(given, Location):
            return given
        return Location(*addresses.parse(os.fspath(given)))

    def __str__(self) -> str:
        return self.shown

    def __repr__(self) -> str:
        return f"Location({self.shown!r})"  # Dask logs the arguments of a task that fails

    # What each kind does in its own way.

    @staticmethod
    def accepts(address: str) -> bool:
        raise NotImplementedError

    def __truediv__(self, name: str) -> "Location":
        raise NotImplementedError

    @property
    def recorded(self) -> str:
        """The address to write into a store: absolute, and with no password or token."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def parent(self) -> "Location":
        raise NotImplementedError

    def joined(self, relative: str) -> "Location":
        """The place that a path in a table or a store means, starting from this folder."""
        raise NotImplementedError

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it."""
        raise NotImplementedError

    def status(self) -> Status:
        raise NotImplementedError

    def open(self) -> BinaryIO:
        raise NotImplementedError

    def names(self) -> list[str]:
        """The sorted entries of a folder; none if it does not exist."""
        raise NotImplementedError

    def make_dir(self) -> None:
        raise NotImplementedError

    def require_writable(self) -> None:
        """Refuse a folder in which no file can be made."""
        raise NotImplementedError

    def writing(self) -> AbstractContextManager[BinaryIO]:
        """A seekable file that takes this one's place when the block ends without an error."""
        raise NotImplementedError

    def remove(self) -> None:
        """Delete a file, or a folder with all that it holds, if it exists."""
        raise NotImplementedError

    # What only one kind has to do.

    def resolved(self) -> "Location":
        """The same place with symbolic links followed."""
        return self

    def require_bucket(self) -> None:
        """Refuse a URL in a bucket that does not exist."""

    def require_output(self) -> None:
        """Refuse, before any work, a kind of URL or a bucket that cannot take a result."""

    def sweep(self) -> None:
        """Delete every temporary file, at any depth, in a folder that this run alone may write."""

    # What follows from those.

    def sibling(self, name: str) -> "Location":
        return self.parent / name

    def move_to(self, target: "Location") -> None:
        """Give a file another name. Without a rename, as in an object store, it is copied."""
        with self.open() as source, target.writing() as copy:
            shutil.copyfileobj(source, copy)
        self.remove()

    def remove_if_empty(self) -> None:
        if self.is_dir() and not self.names():
            self.remove()

    def exists(self) -> bool:
        return self.status().kind not in (MISSING, HIDDEN)

    def answers(self) -> bool:
        """Whether the place exists; False if its server fails, so that one cannot stop many."""
        try:
            return self.exists()
        except FcscaleError:
            return False

    def is_dir(self) -> bool:
        return self.status().kind == FOLDER

    def size(self) -> int:
        return self.status().size

    def absence(self, what: str) -> InputError:
        """The error for a "file" or a "store" that does not exist."""
        return InputError(f"{self}: no such {what}. Check the path.")

    def require_file(self) -> None:
        kind = self.status().kind
        if kind in (MISSING, HIDDEN):
            raise self.absence("file")
        if kind != FILE:
            what = "a folder" if kind == FOLDER else "a pipe or a device"
            raise InputError(f"{self}: is {what}. Give a regular file.")

    def read(self) -> bytes:
        with self.open() as file:
            return file.read()

    def read_part(self, begin: int, end: int) -> bytes:
        """Read bytes `begin` to `end`, or fewer if the file ends first."""
        with self.open() as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(min(begin, size))
            return file.read(max(min(end, size) - begin, 0))

    def read_small(self) -> bytes:
        """Read the whole of a file that the user gave, or refuse it if it is too large."""
        self.require_file()
        if self.size() > limits.SMALL_FILE_BYTES:
            raise InputError(
                f"{self}: is over {limits.SMALL_FILE_BYTES >> 20} MiB, the limit for a file of "
                "this kind. Check that it is the right file."
            )
        return self.read()

    def fingerprint(self) -> str:
        """A value that changes when the file does: from its size, time and a sample of it."""
        status = self.status()
        digest = hashlib.sha256(f"{status.size} {status.changed}".encode())
        if status.kind == FOLDER:
            for name in self.names():
                entry = (self / name).status()
                digest.update(repr((entry.kind, entry.size, entry.changed)).encode())
        elif not status.is_versioned:
            digest.update(self._sample(status.size))
        return digest.hexdigest()[:32]

    def _sample(self, size: int) -> bytes:
        starts = (size * block // _SAMPLED_BLOCKS for block in range(_SAMPLED_BLOCKS))
        return b"".join(self.read_part(start, start + _SAMPLED_BYTES) for start in starts)

    def write(self, *pieces: Any) -> None:
        """Write buffers as one file, which appears whole or not at all."""
        with self.writing() as file:
            for piece in pieces:
                file.write(piece)


def cause(error: BaseException) -> str:
    """Word an exception as the end of a sentence, without secrets."""
    text = str(getattr(error, "strerror", None) or str(error) or type(error).__name__)
    return addresses.without_secrets(text).rstrip(".")
