"""`--shard I/N`: one job of an array, which does its share of the subjects beside the others."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fcscale import limits
from fcscale.cohorts.subject import Subject
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.progress import log, some

NOTES = (
    ".fcscale-shards"  # in the cohort's folder: a file `N` for an array, and `I-of-N` for each end
)


class Shard(NamedTuple):
    number: int  # from 1
    total: int

    @classmethod
    def checked(cls, given: object) -> "Shard | None":
        if given is None:
            return None
        parts = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", str(given))
        if not parts or not 1 <= int(parts[1]) <= int(parts[2]) <= limits.SUBJECTS:
            raise InputError(
                f"--shard {given}: must be I/N, such as 3/20, with I from 1 to N and N at most "
                f"{limits.SUBJECTS:,}. Number the jobs from 1, as with --array=1-20."
            )
        return cls(int(parts[1]), int(parts[2]))

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    def share(self, subjects: list[Subject]) -> list[Subject]:
        """The subjects that this shard is dealt, in turn, from those in the order of their names."""
        return subjects[self.number - 1 :: self.total]

    @contextmanager
    def noted(self, folder: Location) -> Iterator[None]:
        """Note that the array has begun, and that this shard has ended if the block does."""
        notes = folder / NOTES
        notes.make_dir()
        (notes / str(self.total)).write(b"")
        (end := notes / f"{self.number}-of-{self.total}").remove()
        yield
        notes.make_dir()
        end.write(b"")


def name_unfinished(folder: Location) -> None:
    """Warn of the shards that were killed or never run, whose work the caller is about to do."""
    names = set((folder / NOTES).names())
    for total in sorted(
        int(name) for name in names if name.isdecimal() and int(name) <= limits.SUBJECTS
    ):
        if unfinished := [
            f"{n}/{total}" for n in range(1, total + 1) if f"{n}-of-{total}" not in names
        ]:
            log.warning(
                f"{folder}: these shards did not finish, so their work is done now: {some(unfinished, 100)}."
            )
