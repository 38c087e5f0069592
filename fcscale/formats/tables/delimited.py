"""CSV for spreadsheets and statistics, and tables as people save them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

from fcscale.errors import InputError
from fcscale.places.location import Location

MOST_COLUMNS = 20_000  # more than a spreadsheet has
MOST_CELLS = 20_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(
    r" *[-+](([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[-+]?[0-9]+)?|inf|infinity) *", re.IGNORECASE
)
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+(,[0-9]+)?(e[-+]?[0-9]+)?|n/?a|", re.IGNORECASE)
_DELIMITERS = ",\t;|"
TITLE_ROWS = 100  # the header is looked for this far down
_BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff\x1a"


class Record(NamedTuple):
    line: int
    cells: dict[str, str]  # of the columns that were asked for
    others: dict[str, str]  # by their headings as written
    delimiter: str
    headings: dict[str, str]  # of the columns that were asked for, as written


def plain_heading(heading: str) -> str:
    """A heading without case, spaces or punctuation, as headings are compared."""
    return re.sub(r"[\W_]+", "", heading.casefold())


def _is_formula(text: str) -> bool:
    return text.lstrip(" ").startswith(_FORMULA_STARTS)


def cell(value: Any) -> Any:
    """A value as it is written."""
    if isinstance(value, str):
        is_number = _SIGNED_NUMBER.fullmatch(value)  # statistics must still read it as one
        return f"'{value}" if _is_formula(value) and not is_number else value
    if isinstance(value, float):
        return f"{value:.9g}" if math.isfinite(value) else ""
    return value


def valid_text(text: str) -> str:
    """Text as tables hold it: a byte of a file's name that is not UTF-8 becomes an escape."""
    return text.encode("utf-8", "backslashreplace").decode()


def write_rows(stream: BinaryIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe first. NaN is left blank."""
    text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
    writer = csv.writer(text)
    writer.writerow(map(cell, header))
    writer.writerows([cell(value) for value in row] for row in rows)
    text.detach()


def write_csv(file: Location, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with file.writing() as stream:
        write_rows(stream, header, rows)


def write_if_changed(file: Location, data: bytes) -> None:
    """A run that has nothing to do leaves the file's time as it is, for `make` and its like."""
    if not (file.exists() and file.size() == len(data) and file.read() == data):
        file.write(data)


def _rows(file: Location, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip(_BLANKS) for cell in row]
            yield (
                reader.line_num,
                [c[1:] if c[:1] == "'" and _is_formula(c[1:]) else c for c in cells],
            )
    except csv.Error as error:
        raise InputError(
            f"{file}: line {reader.line_num} is not CSV ({error}). Check its quotes."
        ) from error


def _column_indices(
    file: Location, header: list[str], columns: Mapping[str, Sequence[str]]
) -> dict[str, int]:
    keys = [plain_heading(cell) for cell in header]
    matches = {
        column: next((name for name in names if name in keys), "")
        for column, names in columns.items()
    }
    for column, name in matches.items():
        if name and keys.count(name) > 1:
            raise InputError(f"{file}: has the column `{column}` twice. Remove one.")
    return {column: keys.index(name) for column, name in matches.items() if name}


def _other_indices(header: list[str], taken: Iterable[int]) -> dict[str, int]:
    """A heading that comes again gets a number. A column without a heading is left out."""
    places: dict[str, int] = {}
    uses: Counter[str] = Counter()
    for place in sorted(set(range(len(header))) - set(taken)):
        heading = name = " ".join(header[place].split())
        while name in places:
            uses[heading] += 1
            name = f"{heading}_{uses[heading] + 1}"
        if name:
            places[name] = place
    return places


def read_rows(
    file: Location, text: str, columns: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Iterator[Record]:
    """Each row under the header. `columns` gives each one's headings, best first.

    Headings match in any case, without their spaces and punctuation.
    """
    headers = (
        (delimiter, rows, header, places)
        for delimiter, rows in ((mark, _rows(file, text, mark)) for mark in _DELIMITERS)
        for _, header in islice(rows, TITLE_ROWS)
        if set(required) <= set(places := _column_indices(file, header, columns))
    )
    delimiter, rows, header, places = next(headers, ("", None, [], {}))
    if rows is None:
        wanted = " and ".join(f"`{column}`" for column in required)
        raise InputError(
            f"{file}: has no header with the columns {wanted}. Add one, and save it as CSV or TSV."
        )
    if len(header) > MOST_COLUMNS:
        raise InputError(f"{file}: has over {MOST_COLUMNS:,} columns, the limit. Remove some.")
    others = _other_indices(header, places.values())
    count, headings = 0, {column: header[place] for column, place in places.items()}
    for line, cells in rows:
        if not any(cells) or cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[len(header) :]) and not cells[0].startswith("#"):
            raise InputError(
                f"{file}: line {line} has {len(cells)} cells, and the header has {len(header)}. "
                "Put quotes around a cell that holds the separator."
            )
        if (count := count + len(header)) > MOST_CELLS:
            raise InputError(
                f"{file}: has over {MOST_CELLS:,} cells, the limit. Remove some columns."
            )
        cells += [""] * (len(header) - len(cells))
        row = {column: cells[places[column]] if column in places else "" for column in columns}
        if any("\n" in row[column] for column in required):
            raise InputError(
                f"{file}: a cell runs over several lines, to line {line}. Close its quote."
            )
        rest = {heading: cells[place] for heading, place in others.items()}
        yield Record(line, row, rest, delimiter, headings)


def convert_decimal_commas(records: list[Record]) -> None:
    """Write 7,5 as 7.5 in a table with semicolons, which spreadsheets use where commas are decimal."""
    for heading in records[0].others if records and records[0].delimiter == ";" else ():
        cells = [record.others[heading] for record in records]
        if all(_WITH_DECIMAL_COMMA.fullmatch(text) for text in cells):
            for record in records:
                record.others[heading] = record.others[heading].replace(",", ".")
