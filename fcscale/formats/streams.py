"""Open a file, gzipped or not, and read its bytes."""

import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location, cause

GZIP_MAGIC = b"\x1f\x8b"
_STEP_BYTES = 1 << 20


def damaged(file: Location, why: str) -> InputError:
    return InputError(f"{file}: {why}. The file is damaged or incomplete: copy or write it again.")


def check_expansion(file: Location, packed: int, unpacked: int) -> None:
    """Refuse a decompression bomb. Real tractograms compress to no less than a tenth."""
    if unpacked > limits.FREE_EXPANSION_BYTES + limits.EXPANSION * packed:
        raise InputError(
            f"{file}: expands to over {limits.EXPANSION} times its size, the limit. If it is a real "
            "tractogram, save it uncompressed."
        )


@contextmanager
def decoding(file: Location) -> Iterator[None]:
    """Turn a decompressor's exception into a message about the file."""
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise damaged(file, f"cannot be decompressed ({cause(error)})") from error


class _Gunzipped(io.RawIOBase):
    def __init__(self, file: Location, packed: IO[bytes]) -> None:
        self._file, self._packed, self._stream = file, packed, gzip.GzipFile(fileobj=packed)

    def readable(self) -> bool:
        return True

    seekable = readable

    def _read(self, size: int) -> bytes:
        with decoding(self._file):
            data = self._stream.read(min(size, _STEP_BYTES))
        check_expansion(self._file, self._packed.tell(), self._stream.tell())
        return data

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        target = offset + self._stream.tell() * (whence == io.SEEK_CUR)
        if target < self._stream.tell():
            self._stream.rewind()
        while self._stream.tell() < target and self._read(target - self._stream.tell()):
            pass
        return self._stream.tell()


@contextmanager
def opened(file: Location, gzipped: bool, start: int = 0) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        stack.enter_context(decoding(file))
        stream: Any = stack.enter_context(file.open())
        if gzipped:
            stream = io.BufferedReader(_Gunzipped(file, stream), 1 << 16)
        if not gzipped and start and not 0 < start <= file.size():
            raise damaged(file, "it points past its own end")
        stream.seek(start)
        yield stream


def head_of(file: Location, size: int) -> tuple[bytes, bool]:
    """A file's first bytes once it is gunzipped, and whether it is gzipped."""
    file.require_file()
    with opened(file, False) as stream:
        head = stream.read(size)
    if not head.startswith(GZIP_MAGIC):
        return head, False
    with opened(file, True) as stream:
        return stream.read(size), True


def read_bytes(stream: Any, size: int, carried: np.ndarray | None = None) -> np.ndarray:
    """Read up to `size` bytes after those carried over, into an aligned, writable uint8 array."""
    held = 0 if carried is None else len(carried)
    out = np.empty(held + size, np.uint8)
    if carried is not None:
        out[:held] = carried
    while held < len(out) and (got := stream.readinto(out[held:].data)):
        held += got
    return out[:held]
