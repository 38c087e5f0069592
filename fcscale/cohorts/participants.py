"""Tables of participants and of sessions, joined to the subjects: BIDS' own, and `--participants`."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from fcscale.cohorts.participant_table import (
    PARTICIPANTS,
    Cells,
    Levels,
    ParticipantTable,
    loose_id,
)
from fcscale.cohorts.sessions import (
    MISSING,
    PARTICIPANT_ID,
    SESSION_HEADINGS,
    SESSION_ID,
    Scan,
    identifiers,
    scan_of,
    with_identifiers,
)
from fcscale.cohorts.subject import Subject
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.progress import log, some

_RAW_DATA = ("rawdata", "sourcedata/raw")  # where BIDS allows the dataset beside `derivatives`
_SESSIONS = "sessions"


class _Covariates(NamedTuple):
    """A subject's cells in one table."""

    cells: Cells
    levels: Levels


Joined = dict[str, _Covariates]  # by the subject's name


def _dataset_folders(subject: Subject, inputs: set[Location]) -> list[Location]:
    """Where its dataset's own files may be, the nearest first."""
    folders = [subject.parts[0].parent]
    while (parent := folders[-1].parent) != folders[-1] and parent.name:
        folders.append(parent)
    participant = scan_of(subject.name, subject.details).participant
    tops = [depth for depth, folder in enumerate(folders) if folder in inputs]
    derived = []
    if participant.startswith("sub-"):
        tops += [
            0,
            *(depth + 1 for depth, folder in enumerate(folders) if folder.name == participant),
        ]
        derived = [
            depth + 1 for depth, folder in enumerate(folders[:-1]) if folder.name == "derivatives"
        ]
    beside = [folders[depth].joined(raw) for depth in derived for raw in _RAW_DATA]
    return folders[: max(tops + derived, default=-1) + 1] + beside


def _joined(table: ParticipantTable, subjects: list[Subject]) -> Joined:
    scans = {s.name: [identifiers(s.name, s.details), scan_of(s.name, s.details)] for s in subjects}
    if differing := [heading for heading in table.unusable if not heading.startswith("redcap_")]:
        log.warning(f"{table.unusable[differing[0]]} Left out: {some(differing)}.")
    return {name: _Covariates(row, table.levels) for name, row in table.covariates(scans).items()}


def _joined_if_readable(file: Location, subjects: list[Subject]) -> Joined | None:
    """Join a table that the user did not name, and that therefore must not stop the study."""
    try:
        if file.name == PARTICIPANTS:
            return _joined(ParticipantTable.read(file), subjects)
        table = ParticipantTable.read(file, (*SESSION_HEADINGS, "ses"))
        rows = table.covariates(
            {s.name: [Scan(scan_of(s.name, s.details).session)] for s in subjects}
        )
        return {name: _Covariates(row, table.levels) for name, row in rows.items()}
    except InputError as error:
        log.warning(f"{error} Its columns are left out.")
        return None


def _dataset_tables(
    subjects: list[Subject], inputs: set[Location], unmatched: dict[str, list[str]]
) -> dict[str, Joined]:
    """Join BIDS' own tables, under a word for each. Those of sessions are more specific, so first."""
    is_there = cache(lambda file: file not in inputs and file.answers())
    files: dict[tuple[str, str], list[Location]] = {}  # by subject and kind, the nearest first
    members = defaultdict(list)
    for subject in subjects:
        who, session = scan_of(subject.name, subject.details)
        names = {_SESSIONS: f"{who}/{who}_sessions.tsv"} if session and who[:4] == "sub-" else {}
        for kind, name in (names | {"participants": PARTICIPANTS}).items():
            candidates = [folder.joined(name) for folder in _dataset_folders(subject, inputs)]
            files[subject.name, kind] = list(filter(is_there, candidates))
            for file in files[subject.name, kind]:
                members[file].append(subject)
    tables = {file: _joined_if_readable(file, members[file]) for file in members}
    joined: dict[str, Joined] = defaultdict(dict, {_SESSIONS: {}})
    for (name, kind), candidates in files.items():
        readable = [table for file in candidates if (table := tables[file]) is not None]
        rows = [table[name] for table in readable if name in table]
        if readable and not rows:
            unmatched["the sessions' tables" if kind == _SESSIONS else PARTICIPANTS].append(name)
        for number, row in enumerate(rows, 1):
            joined[f"{kind}_{number}" if number > 1 else kind][name] = row
    return joined


def _agree(heading: str, first: str, second: str) -> bool:
    if not first or not second or first == second:
        return True
    if heading in (PARTICIPANT_ID, SESSION_ID):
        return loose_id(first) == loose_id(second)
    try:
        return float(first) == float(second)
    except ValueError:
        return False


def _merge(columns: dict[str, Cells], levels: dict[str, Cells], rows: Joined, kind: str) -> None:
    """Add a table's cells. A column that contradicts one of the same heading gets another heading."""
    taken = {heading for cells in columns.values() for heading in cells}
    for heading in dict.fromkeys(heading for row in rows.values() for heading in row.cells):
        cells = {name: row.cells[heading] for name, row in rows.items() if heading in row.cells}
        before = {name: columns[name].get(heading, "") for name in cells}
        before = {name: "" if cell.lower() in MISSING else cell for name, cell in before.items()}
        kept_as = heading
        if differing := [n for n, cell in cells.items() if not _agree(heading, before[n], cell)]:
            kept_as, before = f"{heading}_{kind}", {}
            while kept_as in taken:
                kept_as += "_"
            log.warning(
                f"Two tables differ in `{heading}` for {some(differing)}. That of the {kind} table "
                f"is kept as `{kept_as}`."
            )
        for name, cell in cells.items():
            columns[name][kept_as] = before.get(name) or cell
            if (
                meaning := rows[name].levels.get(heading, {}).get(cell.removesuffix(".0"))
            ) is not None:
                levels[name][kept_as] = meaning


def with_participants(
    subjects: list[Subject], inputs: Sequence[Location], named: Location | None
) -> list[Subject]:
    """Add covariates: a subject's own row first, then `named`, its sessions' and its dataset's."""
    details = with_identifiers({subject.name: subject.details for subject in subjects})
    columns = {name: dict(known.columns) for name, known in details.items()}
    levels = {name: dict(known.levels) for name, known in details.items()}
    for subject in subjects:
        stands_in = columns[subject.name].get(PARTICIPANT_ID) == subject.name
        if stands_in and PARTICIPANT_ID not in subject.details.columns:  # a table may know better
            columns[subject.name][PARTICIPANT_ID] = ""
    unmatched: dict[str, list[str]] = defaultdict(list)  # subjects, by table
    if named:
        table = ParticipantTable.read(named)
        if not (rows := _joined(table, subjects)):
            raise table.names_nobody(columns)
        unmatched[str(named)] += [name for name in columns if name not in rows]
        _merge(columns, levels, rows, "given")
    given = {*inputs, *filter(None, [named])}
    for kind, rows in _dataset_tables(subjects, given, unmatched).items():
        _merge(columns, levels, rows, kind)
    if lacking := [f"{some(names)} in {table}" for table, names in unmatched.items() if names]:
        log.warning(
            f"There is no row for {'; nor for '.join(lacking)}. Their cells are left empty."
        )
    details = with_identifiers(
        {
            name: replace(details[name], columns=columns[name], levels=levels[name])
            for name in details
        }
    )
    return [replace(subject, details=details[subject.name]) for subject in subjects]
