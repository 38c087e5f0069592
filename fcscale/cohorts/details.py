"""`cohort.json`: each subject's maps, parcellation and covariates.

It is not part of `cohort.csv`, where a spreadsheet would turn 007 into 7.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.tables.delimited import write_if_changed
from fcscale.places.location import Location

FILE = "cohort.json"
_MARK = "fcscale_cohort"
_VERSION = 1


@dataclass(frozen=True)
class Details:
    maps: dict[str, Location] = field(default_factory=dict)  # by the NAME of `map_NAME`
    columns: dict[str, str] = field(default_factory=dict)  # by heading, in the table's order
    regions: Location | None = None  # its parcellation
    entities: dict[str, str] = field(default_factory=dict)  # `sub` and `ses`, if not in its name
    levels: dict[str, str] = field(default_factory=dict)  # by heading, what a coded cell means

    def __or__(self, newer: "Details") -> "Details":
        return Details(
            self.maps | newer.maps,
            self.columns | newer.columns,
            newer.regions or self.regions,
            self.entities | newer.entities,
            self.levels | newer.levels,
        )


def _texts(value: Any) -> dict[str, str]:
    if not all(isinstance(text, str) for text in value.values()):
        raise TypeError("a value is not text")
    return value


def _details(entry: dict[str, Any]) -> Details:
    maps = {name: Location.of(path) for name, path in _texts(entry["maps"]).items()}
    regions = Location.of(entry["regions"]) if "regions" in entry else None
    entities, levels = (_texts(entry.get(key, {})) for key in ("entities", "levels"))
    return Details(maps, _texts(entry["columns"]), regions, entities, levels)


def _entry(details: Details) -> dict[str, Any]:
    maps = {name: file.recorded for name, file in details.maps.items()}
    optional = {
        "regions": details.regions and details.regions.recorded,
        "entities": details.entities,
        "levels": details.levels,
    }
    entry = {"maps": maps, "columns": details.columns}
    return entry | {key: value for key, value in optional.items() if value}


def _is_cohort_file(file: Location) -> bool:
    """The user may have a file of that name."""
    is_small = file.exists() and not file.is_dir() and file.size() <= limits.SMALL_FILE_BYTES
    return is_small and f'"{_MARK}"'.encode() in file.read_small()


def read_details(folder: Location) -> dict[str, Details]:
    """Read `cohort.json` by subject. A subject of which nothing is known is absent."""
    file = folder / FILE
    if not _is_cohort_file(file):
        return {}
    try:
        saved = json.loads(file.read_small())
        if saved[_MARK] != _VERSION:
            raise ValueError("another version")
        return {name: _details(entry) for name, entry in saved["subjects"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{file}: is not as fcscale wrote it. Move it away, and run `cohort` again."
        ) from error


def headings(details: Mapping[str, Details]) -> list[str]:
    """The headings of all covariates. Tables that were added one by one need not have the same."""
    return list(
        dict.fromkeys(heading for subject in details.values() for heading in subject.columns)
    )


def levels_of(details: Iterable[Details]) -> dict[str, dict[str, str]]:
    """Map each coded column's heading to the description of each code that these subjects have."""
    levels: dict[str, dict[str, str]] = {}
    for subject in details:
        for heading, description in subject.levels.items():
            levels.setdefault(heading, {})[subject.columns.get(heading, "")] = description
    return levels


def write_details(folder: Location, details: Mapping[str, Details]) -> None:
    subjects = {name: _entry(known) for name, known in details.items() if known != Details()}
    file = folder / FILE
    if not subjects:
        if _is_cohort_file(file):
            file.remove()
        return
    if file.exists() and not _is_cohort_file(file):
        raise InputError(
            f"{file}: is not a file of fcscale's, so it is not replaced. "
            "Move it, or choose another folder."
        )
    data = json.dumps({_MARK: _VERSION, "subjects": subjects}, indent=1).encode()
    if len(data) > limits.SMALL_FILE_BYTES:
        raise InputError(
            f"{file}: the table's other columns would take over {limits.SMALL_FILE_BYTES >> 20} MiB, "
            "the limit. Remove some columns."
        )
    write_if_changed(file, data)
