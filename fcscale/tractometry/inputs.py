"""What is measured of one subject: its streamlines under one or more sets of bundles, and its images."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.results.originals import Originals, as_given
from fcscale.results.subject import LabelledSubject


@dataclass(frozen=True)
class Inputs:
    name: str
    subjects: tuple[LabelledSubject, ...]  # in each set of bundles, over one store of streamlines
    # By name: an image, or text that may be either a path or the name of a per-point array.
    maps: dict[str, Location | str] = field(default_factory=dict)
    regions: Location | None = None  # its own parcellation
    missing_maps: dict[str, str] = field(default_factory=dict)  # why, by name
    map_names: Sequence[str] = ()  # of both kinds, in the order of their columns
    missing_regions: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # of the user's table
    levels: dict[str, str] = field(default_factory=dict)  # by heading, what a coded cell means
    problem: str | None = None  # why its store cannot be opened; it then has no `subjects`
    links: Sequence[Location] = ()  # its files as the user gave them: a store keeps no signature

    @property
    def streamlines(self) -> int:
        return sum(subject.streamline_count for subject in self.subjects[:1])

    def with_links(self, links: Sequence[Location]) -> "Inputs":
        maps = {
            name: as_given(image, links) if isinstance(image, Location) else image
            for name, image in self.maps.items()
        }
        regions = self.regions and as_given(self.regions, links)
        return replace(self, maps=maps, regions=regions, links=links)

    def originals(self) -> Originals:
        if self.problem:
            raise InputError(self.problem)
        return Originals.open(self.subjects[0], links=self.links)
