"""The parts of a study's folder, and the records by which its files are known to be current."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from fcscale.errors import FcscaleError, InputError
from fcscale.places.location import FILE, Location

SUBJECTS, ATLAS, TRACTS, REPORT = "subjects", "atlas.zarr", "tracts", "report.html"
STATE = ".fcscale-study"


def mark_of(file: Location) -> list[Any]:
    """A file's size, time and digest. An object store's version stands for the digest."""
    status = file.status()
    if status.is_versioned:
        return [status.size, status.changed, status.changed]
    with file.open() as stream:
        return [status.size, status.changed, hashlib.file_digest(stream, "sha256").hexdigest()]  # type: ignore[call-overload]


@dataclass
class StepRecord:
    """What a step of a study read and wrote."""

    recipe: str  # a digest of its inputs and options
    marks: dict[str, list[Any]]  # of its files, by their paths within the folder
    result: Any

    def holds(self, folder: Location, name: str) -> bool:
        """Whether a file has the content that the step wrote. A copy has another time, and is read."""
        mark, file = self.marks.get(name), folder.joined(name)
        status = file.status()
        if mark is None or (status.kind, status.size) != (FILE, mark[0]):
            return False
        if status.changed != mark[1] and mark_of(file)[2] == mark[2]:
            mark[1] = status.changed
        return status.changed == mark[1]


@dataclass(frozen=True)
class StudyFolder:
    place: Location

    @classmethod
    def around(cls, tables: Location) -> tuple["StudyFolder", str]:
        """The study that a folder of tables may be part of, and the start of their paths within it."""
        tables = tables.resolved()
        is_inner = tables.name == TRACTS and (tables.parent / STATE).answers()
        return (cls(tables.parent), f"{TRACTS}/") if is_inner else (cls(tables), "")

    @property
    def subjects(self) -> Location:
        return self.place / SUBJECTS

    @property
    def atlas(self) -> Location:
        return self.place / ATLAS

    @property
    def tracts(self) -> "StudyFolder":
        return StudyFolder(self.place / TRACTS)

    @property
    def report(self) -> Location:
        return self.place / REPORT

    @property
    def state(self) -> Location:
        return self.place / STATE

    @property
    def unfinished(self) -> Location:
        """This file exists while the tables are written, and so may disagree with each other."""
        return self.state / "tables-unfinished"

    @property
    def users_statistics(self) -> Location:
        """This file says that the findings in the folder are those of `stats`, and not the study's."""
        return self.state / "statistics-of-the-user"

    def require_finished(self) -> None:
        if self.unfinished.answers():
            raise InputError(
                f"{self.place}: its tables are unfinished, so they may not be of the same subjects. Run "
                "the same `fcscale study` again to finish the study."
            )

    def _record_file(self, step: str) -> Location:
        return self.state / f"{step}.record.json"

    def record(self, step: str) -> StepRecord | None:
        with suppress(FcscaleError, OSError, ValueError, TypeError, RecursionError):
            return StepRecord(**json.loads(self._record_file(step).read_small()))
        return None

    def forget(self, step: str) -> None:
        self._record_file(step).remove()

    def save(self, step: str, record: StepRecord) -> None:
        self._record_file(step).write(json.dumps(asdict(record)).encode())

    def marks(self, names: Iterable[str]) -> dict[str, list[Any]]:
        return {name: mark_of(self.place.joined(name)) for name in names}
