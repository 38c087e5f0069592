"""Tables of thresholds that are known by their content, as in the atlases of short bundles.

Such a table has rows of a name, a threshold and a count. Its file may have any name, there may be
one for each hemisphere, and its names may lack a prefix that the bundles' files have.
"""

import re
from collections import defaultdict
from typing import NamedTuple

from fcscale import limits
from fcscale.atlases.thresholds import Stated, read_info
from fcscale.errors import InputError
from fcscale.formats.folders import Entry
from fcscale.hemispheres import side_of
from fcscale.progress import some

TEXT = (".txt", ".csv", ".tsv")
_SAYS_THRESHOLDS = re.compile(r"info|thr", re.I)
_LARGEST_MM = 40  # a column with more holds counts or labels
_PREFIX_END = re.compile(r"^|(?<=[-_. ])")


class Bundle(NamedTuple):
    folders: tuple[str, ...]  # below the atlas's
    name: str


class ThresholdTable(NamedTuple):
    entry: Entry
    rows: list[Stated]


def _are_thresholds(name: str, rows: list[Stated]) -> bool:
    """Whether a table's numbers are thresholds, and not the bundles' sizes or labels."""
    values = sorted(row.threshold for row in rows)
    if values[-1] > _LARGEST_MM or values == list(range(1, len(rows) + 1)):
        return False
    return all(row.counted for row in rows) or bool(_SAYS_THRESHOLDS.search(name))


def as_table(entry: Entry) -> ThresholdTable | None:
    """A file's rows, if they have the form of thresholds."""
    file = entry.place
    if not file.name.lower().endswith(TEXT) or file.size() > limits.SMALL_FILE_BYTES:
        return None
    try:
        rows = read_info(file)
    except (InputError, OSError):
        return None
    return ThresholdTable(entry, rows) if _are_thresholds(file.name, rows) else None


def may_be_table(entry: Entry) -> bool:
    """Whether a file's name suggests thresholds, so that passing over it needs a warning."""
    name = entry.place.name
    return name.lower().endswith(TEXT) and bool(_SAYS_THRESHOLDS.search(name))


def matched_rows(table: ThresholdTable, bundles: list[Bundle]) -> dict[int, tuple[float, Stated]]:
    """Map the index of each bundle that a table names to the table's fit and the bundle's row.

    The fit is the share of the table's rows that name a bundle under the same prefix.
    """
    rows, below = {row.name: row for row in table.rows}, table.entry.below
    side = side_of(*below, table.entry.place.name)
    inside = [index for index, one in enumerate(bundles) if one.folders[: len(below)] == below]
    by_prefix: dict[str, dict[int, Stated]] = defaultdict(dict)
    for index in inside or range(len(bundles)):
        folders, name = bundles[index]
        for end in _PREFIX_END.finditer(name):
            prefix, row = name[: end.start()], rows.get(name[end.start() :])
            if row and (side is None or side_of(*folders, prefix) in (None, side)):
                by_prefix[prefix][index] = row
    most = max(map(len, by_prefix.values()), default=0)
    matched: dict[int, tuple[float, Stated]] = {}
    for named in sorted(by_prefix.values(), key=len):
        if 2 * len(named) >= most:  # else the ends of a few names agree by chance
            share = len({row.name for row in named.values()}) / len(rows)
            matched |= {index: (share, row) for index, row in named.items()}
    return matched


class Thresholds(NamedTuple):
    by_bundle: dict[int, float]  # mm
    used: list[Entry]
    notes: list[str]


def thresholds_for(bundles: list[Bundle], tables: list[ThresholdTable]) -> Thresholds:
    """Each bundle's threshold. Where several tables name a bundle, the best-fitting table holds."""
    offers: dict[int, list[tuple[float, float]]] = defaultdict(list)
    used, notes = [], []
    for table in tables:
        if not (matched := matched_rows(table, bundles)):
            continue
        used.append(table.entry)
        for index, (share, row) in matched.items():
            offers[index].append((share, row.threshold))
        taken = {row.name for _, row in matched.values()}
        if others := [row.name for row in table.rows if row.name not in taken]:
            notes.append(
                f"{table.entry.relative} lists what is no bundle of the folder: {some(others)}."
            )
    best = {
        index: {mm for share, mm in offered if share == max(offered)[0]}
        for index, offered in offers.items()
    }
    if torn := [bundles[index].name for index, values in best.items() if len(values) > 1]:
        files = some([entry.relative for entry in used])
        notes.append(
            f"{files} give different thresholds to {some(torn)}. Using the default; to choose, "
            "give one of those files as the atlas."
        )
    if used and (unlisted := [one.name for index, one in enumerate(bundles) if index not in best]):
        notes.append(f"no table has a threshold for {some(unlisted)}. Using the default.")
    return Thresholds(
        {index: min(values) for index, values in best.items() if len(values) == 1}, used, notes
    )
