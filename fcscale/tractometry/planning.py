"""Many subjects' measures, side by side, in the order of their names."""

import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial

from fcscale import limits
from fcscale.compute.engine import Engine
from fcscale.compute.subjects import failure_message, map_subjects
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.store.draft import digest
from fcscale.tractometry.inputs import Inputs
from fcscale.tractometry.measuring import Measures, Method, measure_subject
from fcscale.tractometry.settings import check_map_names

_SUBJECTS_PER_WORKER = 16  # at a time, since their measures wait here to be written
_BYTES_PER_MEASURE = 4
Outcome = Measures | str  # or why there are none


def check_profile_size(place: Location, bundles: int, nodes: int) -> None:
    if bundles * nodes > limits.PROFILE_NODES:
        raise InputError(
            f"{place}: has {bundles:,} bundles of {nodes:,} nodes, and the limit is "
            f"{limits.PROFILE_NODES:,} nodes in all. Lower --nodes, or make fewer clusters."
        )


@dataclass(frozen=True)
class MeasurePlan:
    """Subjects that have the same bundles, and what to measure of them."""

    subjects: list[Inputs]
    names: list[list[str]]  # of the bundles of each set. A second set is a study's whole tracts
    maps: list[str]
    method: Method
    format: str

    @classmethod
    def checked(
        cls,
        place: Location,
        subjects: list[Inputs],
        names: list[list[str]],
        method: Method,
        format: str,
    ) -> "MeasurePlan":
        settings = method.settings
        check_profile_size(place, sum(map(len, names)), settings.nodes)
        maps = list(dict.fromkeys(name for inputs in subjects for name in inputs.map_names))
        check_map_names(maps)
        settings.check_valid(maps)
        return cls(subjects, names, maps, method, format)

    def layout_digest(self) -> str:
        """A digest of all that the tables hold besides the subjects' measures and covariates."""
        lines = [zlib.crc32(common.in_named_space.tobytes()) for common in self.method.centroids]
        subjects = [(one.name, [s.placement() for s in one.subjects[:1]]) for one in self.subjects]
        regions = self.method.regions and self.method.regions.names
        return digest(
            [
                self.names,
                self.maps,
                self.format,
                asdict(self.method.settings),
                lines,
                subjects,
                regions,
            ]
        )


def _measured(method: Method, engine: Engine, inputs: Inputs) -> Outcome:
    return measure_subject(engine, inputs, method)


def _failed(inputs: Inputs, error: Exception) -> Outcome:
    return failure_message(inputs.name, error)


def outcomes(engine: Engine, plan: MeasurePlan) -> Iterator[Outcome]:
    """Measure each subject in turn, with only as many at a time as fit in memory."""
    if plan.method.strict:
        yield from (measure_subject(engine, inputs, plan.method) for inputs in plan.subjects)
        return
    nodes = sum(map(len, plan.names)) * plan.method.settings.nodes
    fitting = engine.partition_bytes // max(_BYTES_PER_MEASURE * nodes * len(plan.maps), 1)
    size = engine.shares * max(1, min(fitting, _SUBJECTS_PER_WORKER))
    measure = partial(_measured, plan.method)
    for begin in range(0, len(plan.subjects), size):
        wave = plan.subjects[begin : begin + size]
        yield from map_subjects(
            engine, "measure", measure, wave, [one.streamlines for one in wave], _failed
        )
