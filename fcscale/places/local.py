"""A file or folder of this machine, by the system's own rules for paths."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fcscale.errors import InputError
from fcscale.places import addresses, temporary
from fcscale.places.base import FILE, FOLDER, MISSING, SPECIAL, Location, Status, cause

_KINDS = {stat.S_IFREG: FILE, stat.S_IFDIR: FOLDER}


class LocalPath(Location):
    is_url = False

    @staticmethod
    def accepts(address: str) -> bool:
        return not addresses.is_url(address)

    def __truediv__(self, name: str) -> Location:
        return LocalPath(f"{self.address}{os.sep}{name}", f"{self.shown}{os.sep}{name}")

    @property
    def recorded(self) -> str:
        return self.address

    @property
    def name(self) -> str:
        return os.path.basename(self.address)

    @property
    def parent(self) -> Location:
        return LocalPath(os.path.dirname(self.address), os.path.dirname(self.shown) or ".")

    def sibling(self, name: str) -> Location:
        return LocalPath(
            os.path.join(os.path.dirname(self.address), name),
            os.path.join(os.path.dirname(self.shown), name),
        )

    def joined(self, relative: str) -> Location:
        return Location.of(os.path.join(self.address, relative))

    def resolved(self) -> Location:
        return LocalPath(os.path.realpath(self.address), self.shown)

    def holds(self, other: Location) -> bool:
        if other.is_url:
            return False
        return Path(other.resolved().address).is_relative_to(self.resolved().address)

    def status(self) -> Status:
        try:
            result = os.stat(self.address)
        except (FileNotFoundError, NotADirectoryError):
            return Status(MISSING)
        except (OSError, ValueError) as error:
            raise InputError(f"{self}: cannot be reached: {cause(error)}.") from error
        kind = _KINDS.get(stat.S_IFMT(result.st_mode), SPECIAL)
        return Status(kind, result.st_size, str(result.st_mtime_ns))

    def absence(self, what: str) -> InputError:
        if os.path.islink(self.address):
            return InputError(
                f"{self}: is a link whose content is absent. Fetch it (`datalad get`, "
                "`git annex get`), or repair the link."
            )
        return super().absence(what)

    def open(self) -> BinaryIO:
        try:
            return open(self.address, "rb")
        except PermissionError as error:
            raise InputError(f"{self}: permission denied. Make it readable.") from error

    def names(self) -> list[str]:
        try:
            return sorted(os.listdir(self.address))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def make_dir(self) -> None:
        try:
            os.makedirs(self.address, exist_ok=True)
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(
                f"{self}: cannot be made a folder: {cause(error)}. Choose another output."
            ) from error
        temporary.remove_abandoned(self.address)

    def require_writable(self) -> None:
        if not os.access(self.address, os.W_OK):
            raise InputError(f"{self}: this folder cannot be written. Choose another output.")

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        with temporary.temporary_file(os.path.dirname(self.address), self.shown) as staged:
            with staged.open() as file:
                yield file
            staged.move_to(self.address)

    def move_to(self, target: Location) -> None:
        os.replace(self.address, target.address)

    def sweep(self) -> None:
        for file in Path(self.address).rglob(f"{temporary.PREFIX}*{temporary.SUFFIX}"):
            file.unlink(missing_ok=True)

    def remove(self) -> None:
        if os.path.isdir(self.address) and not os.path.islink(self.address):
            shutil.rmtree(self.address, ignore_errors=True)
        else:
            with suppress(FileNotFoundError):
                os.unlink(self.address)
