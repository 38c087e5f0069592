"""A file or folder on a server, through fsspec. Names are joined by slashes on every system."""

import errno
import io
import posixpath
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any, BinaryIO

from fcscale.errors import DeniedError, InputError
from fcscale.places import addresses, proxies
from fcscale.places.base import FILE, FOLDER, HIDDEN, MISSING, Location, Status, cause
from fcscale.places.remote_file import RemoteFile
from fcscale.places.retries import Result, denied, http_status, with_retries
from fcscale.places.temporary import temporary_file

BLOCK_BYTES = 8 << 20  # read ahead in one request
_RANGE_NOT_SATISFIABLE = 416  # the status for a range that no byte of the file is in
_WITH_BUCKETS = ("s3", "s3a", "gs", "gcs")
# fsspec gives all threads one SSH channel, which they cannot share, and trusts any host's key.
_REFUSED = ("sftp", "ssh")
_HOSTLESS = ("memory", "zip", "tar", "libarchive")
_READ_ONLY = ("http", "https", "zip", "tar", "libarchive", "git", "github", "gist", "reference")
# In what fsspec's back ends say of a file, best first.
_VERSION_KEYS = ("ETag", "etag", "mtime", "Content-MD5", "Digest", "CRC")
_TIME_KEYS = ("Last-Modified", "LastModified", "last_modified", "updated", "modify")
_CONNECT_TIMEOUT_SECONDS, _READ_TIMEOUT_SECONDS = 15, 60


def http_options() -> dict[str, Any]:
    """The timeouts and proxy settings for fsspec's HTTP file system."""
    from aiohttp import ClientTimeout

    return {
        "timeout": ClientTimeout(
            sock_connect=_CONNECT_TIMEOUT_SECONDS, sock_read=_READ_TIMEOUT_SECONDS
        ),
        "client_kwargs": {"request_class": proxies.request_class()},
    }


class Url(Location):
    is_url = True

    @staticmethod
    def accepts(address: str) -> bool:
        return addresses.is_url(address)

    def _with_path(self, change: Callable[[str], str]) -> Location:
        """Change the path, keeping the server and the query. In a chain, change the first link's."""
        first, *rest = addresses.links(self.address)
        path, query = addresses.split_query(first)
        shown, *shown_rest = addresses.links(self.shown)
        return type(self)(
            "::".join([change(path) + query, *rest]), "::".join([change(shown), *shown_rest])
        )

    def __truediv__(self, name: str) -> Location:
        return self.joined(name)

    def joined(self, relative: str) -> Location:
        return self._with_path(lambda path: f"{path}/{relative}")

    @property
    def recorded(self) -> str:
        return self.shown

    @property
    def name(self) -> str:
        return posixpath.basename(addresses.links(self.shown)[0])

    @property
    def parent(self) -> Location:
        return self if self._is_root else self._with_path(lambda path: path.rpartition("/")[0])

    @property
    def _is_root(self) -> bool:
        """Whether it names only a host or a bucket, whose siblings would be other people's."""
        return self.shown.count("/") == 2 and addresses.scheme(self.address) not in _HOSTLESS

    def holds(self, other: Location) -> bool:
        (path, *rest), (inner, *inner_rest) = map(addresses.links, (self.shown, other.shown))
        return other.is_url and rest == inner_rest and f"{inner}/".startswith(f"{path}/")

    def _options(self) -> dict[str, Any]:
        inner = filter(addresses.is_web, addresses.links(self.address)[1:])
        return {"use_listings_cache": False} | {
            addresses.scheme(link): http_options() for link in inner
        }

    def _filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path in it."""
        import fsspec

        for link in filter(addresses.is_url, addresses.links(self.address)):
            _require_supported(self, link)
        return fsspec.core.url_to_fs(self.address, **self._options())

    def _request(self, verb: str, request: Callable[[Any, str], Result]) -> Result:
        return with_retries(self, verb, lambda: request(*self._filesystem()))

    def _info(self) -> Status:
        entry = self._request("reached", lambda system, path: system.info(path))
        version, time = (
            next((str(entry[key]) for key in keys if entry.get(key)), "")
            for keys in (_VERSION_KEYS, _TIME_KEYS)
        )
        return Status(entry["type"], entry.get("size") or 0, version or time, bool(version))

    def _sample(self, size: int) -> bytes:
        """Sample the content, or all of a small file, since a server's times are in whole seconds."""
        if size > BLOCK_BYTES:
            return super()._sample(size)
        return self.read() if size else b""

    def _status_from_listing(self) -> Status:
        """Get the status from a listing, since S3 will not say that a key is absent."""
        try:
            entries, path = self._entries()
        except DeniedError:
            return Status(HIDDEN)
        if path in entries:
            raise denied(self, "cannot be read: access is denied")
        return Status(FOLDER if entries else MISSING)

    def status(self) -> Status:
        try:
            return self._info()
        except FileNotFoundError:
            return Status(MISSING)
        except DeniedError:
            return self._status_from_listing()

    def absence(self, what: str) -> InputError:
        if self.status().kind == HIDDEN:
            return denied(self, f"access is denied, or there is no such {what}")
        self.require_bucket()
        return super().absence(what)

    def require_bucket(self) -> None:
        if addresses.scheme(self.address) not in _WITH_BUCKETS:
            return
        bucket = Url(*("/".join(text.split("/")[:3]) for text in (self.address, self.shown)))
        self._request(
            "reached", lambda system, path: None
        )  # a fault of the URL is not the bucket's
        try:
            bucket._info()
        except DeniedError:
            pass  # rights to some keys are enough
        except FileNotFoundError:
            raise InputError(
                f"{self}: the bucket {bucket} does not exist. Check its name, or create it."
            ) from None

    def _connect(self, size: int) -> IO[bytes]:
        system, path = self._filesystem()
        stream = system.open(path, "rb", cache_type="none")
        weakref.finalize(stream, id, system)  # an archive closes when its file system is dropped
        return stream

    def _unbuffered(self) -> RemoteFile:
        status = self._info()
        if status.kind != FILE:
            raise FileNotFoundError(errno.ENOENT, "No such file", self.shown)
        return RemoteFile(self, status.size, partial(self._connect, status.size))

    def open(self) -> BinaryIO:
        return io.BufferedReader(self._unbuffered(), BLOCK_BYTES)

    def read(self) -> bytes:
        return self._request("read", lambda system, path: system.cat_file(path))

    def read_part(self, begin: int, end: int) -> bytes:
        def part(system: Any, path: str) -> bytes:
            try:
                return system.cat_file(path, start=begin, end=end)
            except OSError as error:
                if http_status(error) == _RANGE_NOT_SATISFIABLE:
                    return b""
                raise

        return self._request("read", part) if begin < end else b""

    def _entries(self) -> tuple[list[str], str]:
        """The paths that a listing gives, and this place's own among such paths."""
        try:
            return self._request(
                "listed", lambda system, path: (system.ls(path, detail=False), path)
            )
        except FileNotFoundError:
            return [], ""

    def names(self) -> list[str]:
        entries, folder = self._entries()
        paths = {entry.rstrip("/") for entry in entries} - {folder}
        return sorted({posixpath.basename(path) for path in paths})

    def require_writable(self) -> None:
        if addresses.scheme(self.address) in _READ_ONLY or addresses.links(self.address)[1:]:
            raise InputError(
                f"{self}: this kind of URL can only be read. Write to a path or an object store."
            )

    def require_output(self) -> None:
        self.require_writable()
        if self._is_root:
            raise InputError(f"{self}: is a whole bucket or host. Add a name for the output.")
        self.require_bucket()

    def make_dir(self) -> None:
        """Only check that it can be written: object stores need no folders, and no bucket is made."""
        self.require_writable()

    def write(self, *pieces: Any) -> None:
        self.require_writable()
        data = b"".join(pieces)
        self._request("written", lambda system, path: system.pipe_file(path, data))

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        self.require_writable()
        with temporary_file(tempfile.gettempdir(), self.shown) as temporary:
            with temporary.open() as file:
                yield file
            self._request("written", lambda system, path: system.put_file(temporary.path, path))

    def remove(self) -> None:
        if self.status().kind == MISSING:  # `find` may be denied an absent key
            return
        # fsspec's `rm` would read the name as a pattern.
        for key in self._request("listed", lambda system, path: system.find(path)):
            with suppress(FileNotFoundError):
                self._request("deleted", partial(_delete, key))


def _delete(key: str, system: Any, path: str) -> None:
    system.rm_file(key)


def _require_supported(place: Location, link: str) -> None:
    import fsspec

    scheme = addresses.scheme(link)
    if scheme in _REFUSED:
        raise InputError(
            f"{place}: fcscale does not open {scheme}:// URLs. Copy the files, or mount their folder "
            "with sshfs."
        )
    if scheme in _WITH_BUCKETS and addresses.public(link) != link.rstrip("/"):
        raise InputError(
            f"{place}: a {scheme}:// URL cannot hold credentials. Put them in the environment."
        )
    try:
        fsspec.get_filesystem_class(link.partition("://")[0])
    except (ImportError, ValueError) as error:
        in_extra = scheme.startswith(("s3", "http")) and isinstance(error, ImportError)
        hint = "Install fcscale's `s3` extra" if in_extra else cause(error)
        raise InputError(f"{place}: this kind of URL cannot be opened. {hint}.") from None
