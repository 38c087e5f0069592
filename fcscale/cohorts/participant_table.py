"""A table with a row for each participant or scan, and how its IDs are matched to subjects."""

import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fcscale.cohorts.sessions import (
    MISSING,
    PARTICIPANT_HEADINGS,
    PARTICIPANT_ID,
    SESSION_ID,
    Scan,
    heading_among,
    label,
    session_heading,
)
from fcscale.errors import InputError
from fcscale.formats.tables.delimited import Record, convert_decimal_commas, read_rows
from fcscale.formats.tables.text import decode, readings
from fcscale.formats.tables.workbook import table_bytes
from fcscale.places.addresses import unsigned
from fcscale.places.location import Location
from fcscale.progress import log, some

PARTICIPANTS = "participants.tsv"
NAME_HEADINGS = ("subjectid", "subject")  # may name scans, where `participant_id` names people
ID_HEADINGS = (*PARTICIPANT_HEADINGS, *NAME_HEADINGS, "sub", "subj", "id", "recordid", "studyid")
_REDCAP_HEADINGS = ("redcapeventname", "redcaprepeatinstrument")

Cells = dict[str, str]  # by heading
Levels = dict[str, dict[str, str]]  # by heading, the description of each code


def _unprefixed(identifier: str) -> str:
    return label(unicodedata.normalize("NFC", identifier).strip())


def loose_id(identifier: str) -> str:
    """An ID without what programs change: case, BIDS' prefix, leading zeros, and a final `.0`."""
    return re.sub(r"^0*(\d+?)(\.0)?$", r"\1", _unprefixed(identifier).casefold())


def matched_ids(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Map each name to the same ID in `known`, or else to the only one that is loosely the same."""
    names, known = set(names), set(known)
    unprefixed = {_unprefixed(other): other for other in sorted(known)}
    matches = {
        name: name if name in known else unprefixed[_unprefixed(name)]
        for name in names
        if _unprefixed(name) in unprefixed
    }
    left, spare = names - set(matches), known - set(matches.values())
    wanted = Counter(map(loose_id, set(map(_unprefixed, left))))
    offered, loose = Counter(map(loose_id, spare)), {loose_id(other): other for other in spare}
    return matches | {
        name: loose[key] for name in left if wanted[key := loose_id(name)] == offered[key] == 1
    }


def read_levels(table: Location) -> Levels:
    """The `Levels` of each column in a table's BIDS sidecar, such as `participants.json`."""
    file = table.parent.joined(f"{table.name.rpartition('.')[0]}.json")
    if not file.answers():
        return {}
    try:
        columns = json.loads(decode(file, file.read_small())).items()
    except (InputError, ValueError, AttributeError, RecursionError):
        log.warning(f"{file}: is not a JSON object, so its columns' `Levels` are not known.")
        return {}
    return {
        heading: {
            code: str(text.get("Description", "") if isinstance(text, dict) else text)
            for code, text in entry["Levels"].items()
        }
        for heading, entry in columns
        if isinstance(entry, dict) and isinstance(entry.get("Levels"), dict)
    }


class Row(NamedTuple):
    line: int
    cells: Cells


def _records(file: Location, id_headings: Sequence[str]) -> list[Record]:
    page, text = next(readings(file, table_bytes(file, id_headings)))
    records = list(read_rows(file, text, {PARTICIPANT_ID: id_headings}, (PARTICIPANT_ID,)))
    if page:
        log.warning(f"{file}: is not Unicode. Reading it as {page}: check its text.")
    for record in records:  # a quote that is left open takes the rows below into its cell
        below = [cell.partition("\n")[2] for cell in record.others.values()]
        if any(text.count(record.delimiter) >= len(record.others) for text in below):
            raise InputError(
                f"{file}: a cell runs over several rows, to line {record.line}. Close its quote."
            )
    records = [r for r in records if r.cells[PARTICIPANT_ID][:1] not in ("", "#")]
    convert_decimal_commas(records)
    return records


@dataclass
class ParticipantTable:
    file: Location
    key: str  # the heading of the IDs, as written
    session: str | None  # that of the sessions
    rows: list[Row]
    levels: Levels
    unusable: dict[str, str] = field(default_factory=dict)  # why each of these columns is left out

    @classmethod
    def read(cls, file: Location, id_headings: Sequence[str] = ID_HEADINGS) -> "ParticipantTable":
        """Read CSV, TSV or `.xlsx`. The IDs are under the first of `id_headings` that it has."""
        records = _records(file, id_headings)
        key, rows = records[0].headings[PARTICIPANT_ID] if records else PARTICIPANT_ID, []
        for record in records:
            others = record.others.items()
            cells = {
                name: "" if text.lower() in MISSING else unsigned(text) for name, text in others
            }
            rows.append(Row(record.line, {key: record.cells[PARTICIPANT_ID]} | cells))
        session = session_heading([(row.cells[key], row.cells) for row in rows])
        table = cls(file, key, None if session == key else session, rows, read_levels(file))
        if heading_among(table.headings, _REDCAP_HEADINGS):
            table._merge_events()
        return table

    @property
    def headings(self) -> list[str]:
        return list(self.rows[0].cells) if self.rows else []

    @property
    def ids(self) -> list[str]:
        return list(dict.fromkeys(row.cells[self.key] for row in self.rows))

    def _scan(self, row: Row, key: str) -> Scan:
        return Scan(_unprefixed(row.cells[key]), loose_id(row.cells.get(self.session or "", "")))

    def _merge_events(self) -> None:
        """REDCap exports a row for each event, with the cells of the other events' forms empty."""
        merged: dict[Scan, Row] = {}
        for row in self.rows:
            cells = merged.setdefault(self._scan(row, self.key), row).cells
            for heading, text in row.cells.items():
                cells[heading] = cells[heading] or text
                if text and cells[heading] != text:
                    self.unusable.setdefault(
                        heading,
                        f"{self.file}: has REDCap's row for each event, and those of "
                        f"{cells[self.key]} differ in `{heading}`. Export only the event of the "
                        f"scan, or add a column `{SESSION_ID}`.",
                    )
        self.rows = [
            Row(
                line, {heading: cells[heading] for heading in cells if heading not in self.unusable}
            )
            for line, cells in merged.values()
        ]

    def _key_for(self, scans: Mapping[str, Sequence[Scan]]) -> str:
        """The column of IDs, unless it fails where a column of the scans' names does not.

        A `subject` beside `participant_id` is often another numbering, and must not outrank it.
        """
        other = heading_among([name for name in self.headings if name != self.key], NAME_HEADINGS)
        names = [row.cells[other] for row in self.rows] if other else []
        if not other or not all(names) or len(set(names)) < len(names):
            return self.key
        by_name = len(matched_ids(scans, names))
        if by_name and len({self._scan(row, self.key) for row in self.rows}) < len(self.rows):
            return other
        return other if by_name > 2 * len(self._joined(scans, self.key, True)) else self.key

    def _index(self, key: str, repeats: bool) -> dict[str, dict[str, Row]]:
        """The rows by ID and session."""
        index: dict[str, dict[str, Row]] = defaultdict(dict)
        for row in self.rows:
            who, session = self._scan(row, key)
            first = index[who].setdefault(session, row)
            if first is not row and not (repeats and first.cells == row.cells):
                raise InputError(
                    f"{self.file}: lines {first.line} and {row.line} are both of {row.cells[key]}. "
                    f"Remove the second row for {row.cells[key]}, or tell them apart by a "
                    f"column `{SESSION_ID}`."
                )
        return index

    def _joined(
        self, scans: Mapping[str, Sequence[Scan]], key: str, repeats: bool
    ) -> dict[str, Cells]:
        index, joined = self._index(key, repeats), {}
        people = {scan.participant for guesses in scans.values() for scan in guesses}
        by_name, by_person = matched_ids(scans, index), matched_ids(people, index)
        taken = set(by_person.values()) if heading_among([key], PARTICIPANT_HEADINGS) else set()
        for name, guesses in scans.items():
            known = [(by_person.get(who), loose_id(session)) for who, session in guesses]
            # A scan's name that is only a number, or another's ID, says nothing of whose scan it is.
            is_doubtful = by_name.get(name) in taken or (taken and loose_id(name).isdecimal())
            wanted = (
                [] if is_doubtful else [(by_name.get(name), known[0][1]), (by_name.get(name), "")]
            )
            wanted += [*known, *((who, "") for who, _ in known)]
            rows = [index[who][when] for who, when in wanted if who and when in index[who]]
            for who in (known[0][0], None if is_doubtful else by_name.get(name)):
                if who and not known[0][1] and len(index[who]) == 1:  # one scan, and one row
                    rows += index[who].values()
            if rows:
                joined[name] = rows[0].cells
        return joined

    def joined(self, scans: Mapping[str, Sequence[Scan]], repeats: bool = True) -> dict[str, Cells]:
        """The cells of each scan that has a row. A row with no session is that of all sessions.

        `scans` has, by a scan's name, whose it may be, the likeliest first. With `repeats`, a row may
        stand twice.
        """
        return self._joined(scans, self._key_for(scans), repeats)

    def covariates(self, scans: Mapping[str, Sequence[Scan]]) -> dict[str, Cells]:
        """Each scan's cells, without the column that was matched, and with BIDS' headings for IDs."""
        key = self._key_for(scans)
        renamed = {self.key: PARTICIPANT_ID, self.session: SESSION_ID}
        return {
            name: {
                renamed.get(heading, heading): cells[heading] for heading in cells if heading != key
            }
            for name, cells in self._joined(scans, key, True).items()
        }

    def names_nobody(self, names: Iterable[str]) -> InputError:
        return InputError(
            f"{self.file}: names none of the subjects. It lists {some(self.ids, 3) or 'nobody'}, and "
            f"they are {some(list(names), 3)}. Write their names in its column `{self.key}`."
        )
