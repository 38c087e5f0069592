"""One member of a cohort, before any work."""

import unicodedata
from dataclasses import dataclass, field

from fcscale.cohorts.details import Details
from fcscale.places.location import Location
from fcscale.spaces.options import TransformFiles

PATH_SEPARATOR = "; "


@dataclass(frozen=True)
class Bundles:
    """The bundles of a subject that is segmented already."""

    names: tuple[str, ...] = ()
    of_parts: tuple[str, ...] = ()  # the name of each part; none if they are one file's groups
    folder: Location | None = None  # that holds the parts


@dataclass(frozen=True)
class Subject:
    name: str
    parts: tuple[Location, ...]  # its tractograms or stores, concatenated
    weights: tuple[Location, ...] = ()
    transform: TransformFiles = field(default_factory=TransformFiles)
    details: Details = field(default_factory=Details)
    bundles: Bundles | None = None

    @property
    def path(self) -> Location:
        """All its parts as one text, for messages and for `cohort.csv`."""
        if self.bundles and self.bundles.folder:
            return self.bundles.folder
        recorded = PATH_SEPARATOR.join(part.recorded for part in self.parts)
        shown = PATH_SEPARATOR.join(part.shown for part in self.parts)
        return Location(recorded, shown)

    def absent(self) -> list[Location]:
        return [file for file in (*self.parts, *self.weights) if not file.answers()]


def name_key(name: str) -> str:
    """Some file systems take names that differ in case, or in how an accent is stored, for one."""
    return unicodedata.normalize("NFC", name).casefold()
