"""Decide which steps of a study are current, guard the user's files, and hold the engine."""

from collections.abc import Callable, Iterable
from itertools import count
from typing import Any, NamedTuple

from fcscale.compute.session import Session
from fcscale.places.location import Location
from fcscale.progress import log, some
from fcscale.results.study_folder import StepRecord, StudyFolder, mark_of

SET_ASIDE = "set_aside"


class Step(NamedTuple):
    """A step that writes plain files. One that writes a store has its recipe in that store."""

    name: str
    recipe: str  # a digest of the content that it reads and of its options, never of a path
    files: Callable[[], list[str]]  # those in the folder that it would replace, as paths within it
    run: Callable[[], Any]  # returns what JSON can hold


class Runner:
    def __init__(self, folder: StudyFolder, session: Session, force: bool) -> None:
        self.folder, self.session, self.force = folder, session, force
        self.redone: list[str] = []
        self._aside: Location | None = None

    def ran(self, step: str, has_run: bool = True) -> None:
        self.redone += [step] * (has_run and step not in self.redone)

    def current(self, step: Step) -> StepRecord | None:
        """The step's record, if it is of this recipe and all that the step wrote is there, unchanged."""
        record = self.folder.record(step.name)
        if self.force or record is None or record.recipe != step.recipe:
            return None
        if not all(record.holds(self.folder.place, name) for name in record.marks):
            return None
        if record != self.folder.record(step.name):  # a copy's new times spare the next run reading
            self.folder.save(step.name, record)
        return record

    def set_aside(self, names: Iterable[str]) -> Location | None:
        """Move files into this run's own folder under `set_aside`, which is returned."""
        for name in names:
            if self._aside is None:
                folders = (self.folder.place / SET_ASIDE / str(number) for number in count(1))
                self._aside = next(folder for folder in folders if not folder.exists())
            self._aside.joined(name).parent.make_dir()
            self.folder.place.joined(name).move_to(self._aside.joined(name))
            self.folder.place.joined(name).parent.remove_if_empty()
        return self._aside

    def discard(self, names: Iterable[str]) -> None:
        """Delete files that were set aside, and the folders that this leaves empty."""
        for name in names:
            assert self._aside
            (place := self._aside.joined(name)).remove()
            for _ in range(name.count("/") + 2):
                (place := place.parent).remove_if_empty()

    def _keep_edits(self, names: list[str], record: StepRecord | None) -> None:
        """Warn of the files that were set aside, unless they are just what was made again."""
        marks, aside = record.marks if record else {}, self._aside
        same = {
            n for n in names if aside and n in marks and mark_of(aside.joined(n))[2] == marks[n][2]
        }
        self.discard(same)
        if edited := [name for name in names if name not in same]:
            log.warning(
                f"{self.folder.place}: {some(edited)} had been edited, or written by another release, "
                f"and had to be made again. The earlier content is kept in {aside}."
            )

    def update(self, step: Step) -> tuple[Any, bool]:
        """Run a step unless it is current. Return its result, and whether it ran."""
        if record := self.current(step):
            return record.result, False
        place, earlier, names = self.folder.place, self.folder.record(step.name), step.files()
        unchanged = {name for name in names if earlier and earlier.holds(place, name)}
        edited = [name for name in names if name not in unchanged]
        self.set_aside(edited)
        for name in sorted(unchanged):
            place.joined(name).remove()
            place.joined(name).parent.remove_if_empty()
        self.folder.forget(step.name)
        try:
            result = step.run()
            marks = self.folder.marks(step.files())
            self.folder.save(step.name, record := StepRecord(step.recipe, marks, result))
        finally:
            self._keep_edits(edited, record)
        self.ran(step.name)
        return result, True
