"""An open file on a server, which reconnects after a lost connection."""

import io
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from fcscale.errors import FcscaleError
from fcscale.places.base import Location
from fcscale.places.retries import with_retries


class RemoteFile(io.RawIOBase):
    """A file on a server. Each read is a request, and after a failure `connect` opens it again."""

    def __init__(self, place: Location, size: int, connect: Callable[[], IO[bytes]]) -> None:
        self._place, self._size, self._connect = place, size, connect
        self._stream: IO[bytes] | None = None
        self._position = 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        if origins[whence] + offset < 0:
            raise OSError(f"{self._place}: has no byte before its first")
        self._position = origins[whence] + offset
        return self._position

    def _fetch(self, count: int) -> bytes:
        try:
            if self._stream is None:
                self._stream = self._connect()
            self._stream.seek(self._position)
            return self._stream.read(count)[:count]
        except Exception:
            self._disconnect()
            raise

    def _read_chunk(self, most: int) -> bytes:
        count = min(most, self._size - self._position)
        if count <= 0:
            return b""
        data = with_retries(self._place, "read", lambda: self._fetch(count))
        if not data:
            raise FcscaleError(
                f"{self._place}: has become shorter while it was read. Run the same command again."
            )
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self._read_chunk(len(view))
        view[: len(data)] = data
        return len(data)

    def read_to(self, end: int) -> bytes:
        pieces = []
        while piece := self._read_chunk(end - self._position):
            pieces.append(piece)
        return b"".join(pieces)

    def readall(self) -> bytes:
        return self.read_to(self._size)

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with suppress(Exception):
                stream.close()

    def close(self) -> None:
        self._disconnect()
        super().close()
