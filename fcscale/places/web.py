"""A file on a web server, which may state no size, serve no range requests and list no folders."""

import io
import re
from typing import IO, Any
from urllib.parse import quote, unquote

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places import addresses
from fcscale.places.base import HIDDEN, Location, Status
from fcscale.places.urls import BLOCK_BYTES, Url, http_options

_ENCODED = re.compile(r"(?:[A-Za-z0-9._~:/?\[\]@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})*")


class WebUrl(Url):
    @staticmethod
    def accepts(address: str) -> bool:
        return addresses.is_web(address)

    def __truediv__(self, name: str) -> Location:
        # Only what would change the URL's meaning. aiohttp encodes the rest.
        return self.joined(re.sub(r"[%?#]", lambda match: quote(match[0]), name))

    def _options(self) -> dict[str, Any]:
        # aiohttp would encode it again in its own way, which can void a signature.
        is_encoded = bool(_ENCODED.fullmatch(self.address))
        return super()._options() | http_options() | {"encoded": is_encoded}

    def _info(self) -> Status:
        status = super()._info()
        return status if status.size else status._replace(size=self._size_by_reading())

    def _size_by_reading(self) -> int:
        """The size of a file whose server does not state it."""

        def count(system: Any, path: str) -> int:
            size = 0
            with system.open(path, "rb", block_size=0) as stream:
                while size <= limits.SMALL_FILE_BYTES and (piece := stream.read(BLOCK_BYTES)):
                    size += len(piece)
            return size

        size = self._request("read", count)
        if size > limits.SMALL_FILE_BYTES:
            raise InputError(
                f"{self}: its server does not say how large it is, and it is over "
                f"{limits.SMALL_FILE_BYTES >> 20} MiB. Download it, and name the copy."
            )
        return size

    def _status_from_listing(self) -> Status:
        return Status(HIDDEN)

    def _connect(self, size: int) -> IO[bytes]:
        system, path = self._filesystem()
        if size <= BLOCK_BYTES:  # one request either way, and this one needs no ranges
            return io.BytesIO(system.cat_file(path))
        return system.open(path, "rb", cache_type="none", size=size)

    def read_part(self, begin: int, end: int) -> bytes:
        """Read a range, checked: fsspec would give the whole file if the server ignores ranges."""
        with self._unbuffered() as file:
            file.seek(begin)
            return file.read_to(end)

    def names(self) -> list[str]:
        """The names that the folder's page links to, if the server gives a page."""
        if addresses.split_query(self.address)[1] or not self.exists():
            return []
        return sorted(map(unquote, super().names()))
