"""A study's profiles and tables, written by the workers from the subjects' saved measures."""

from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from fcscale.compute.engine import Engine
from fcscale.places.location import Location
from fcscale.results.study_folder import StudyFolder
from fcscale.tractometry import files
from fcscale.tractometry.checkpoints import Checkpoints, Saved
from fcscale.tractometry.measuring import Measures
from fcscale.tractometry.planning import MeasurePlan
from fcscale.tractometry.profile_store import ProfileStore, subjects_per_chunk
from fcscale.tractometry.tables import CsvTables, Layout
from fcscale.tractometry.writing import write_tables


class _BundleSet(NamedTuple):
    store: ProfileStore
    layout: Layout
    parts: list[Location]  # a folder for each chunk's rows of CSV; none if one task writes them all


def _write_chunk(
    checkpoints: Checkpoints, chunk: tuple[int, dict[str, Saved]], sets: list[_BundleSet]
) -> None:
    index, outcomes = chunk[0], {name: checkpoints.load(saved) for name, saved in chunk[1].items()}
    for number, (store, layout, parts) in enumerate(sets):
        measures = {
            name: one.sets[number] if isinstance(one, Measures) else None
            for name, one in outcomes.items()
        }
        store.write_chunk(index, layout, list(measures.values()))
        for part in parts[index : index + 1]:
            part.make_dir()
            with ExitStack() as stack:
                tables = CsvTables(stack, part, layout)
                for name, subject in measures.items():
                    tables.add(name, subject)


def _assemble(
    plan: MeasurePlan,
    place: Location,
    checkpoints: Checkpoints,
    saved: list[Saved],
    parts: list[list[Location]],
) -> Any:
    return write_tables(plan, place, map(checkpoints.load, saved), parts)


def write_study_tables(
    engine: Engine,
    study: StudyFolder,
    plan: MeasurePlan,
    checkpoints: Checkpoints,
    saved: list[Saved],
) -> Any:
    """Write each few subjects' profiles and rows in a task. One more joins them, and judges quality."""
    names, nodes = [inputs.name for inputs in plan.subjects], plan.method.settings.nodes
    size = subjects_per_chunk(len(names), nodes * sum(map(len, plan.names)))
    scratch = study.state / "rows"
    begins, sets = range(0, len(names), size), []
    for number, (folder, bundles) in enumerate(
        zip((study, study.tracts), plan.names, strict=False)
    ):
        layout = Layout(bundles, plan.maps, nodes)
        is_split = plan.format == files.CSV and len(begins) > 1
        store = ProfileStore.create(folder.place, names, layout, size, plan.format)
        sets.append(
            _BundleSet(
                store, layout, [scratch / f"{number}-{begin}" for begin in begins if is_split]
            )
        )
    chunks = [
        dict(zip(names[begin : begin + size], saved[begin : begin + size], strict=True))
        for begin in begins
    ]
    try:
        engine.map(
            "profiles",
            partial(_write_chunk, checkpoints),
            list(enumerate(chunks)),
            engine.shared(sets),
        )
        assemble = partial(
            _assemble, plan, study.place, checkpoints, saved, [one.parts for one in sets]
        )
        return engine.run("tables", [engine.task("tables", assemble)])[0]
    finally:
        scratch.remove()
