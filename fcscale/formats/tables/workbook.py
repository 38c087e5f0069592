"""Excel's workbooks, read as the CSV that saving a sheet would give."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.tables.delimited import MOST_CELLS, TITLE_ROWS, plain_heading
from fcscale.places.location import Location

_ZIP, _OLD_EXCEL = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_MOST_UNPACKED_BYTES = 4 * limits.SMALL_FILE_BYTES


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, float):
        return f"{value:.15g}"  # as many digits as Excel shows
    return "" if value is None else str(value)


def _sheets(file: Location, data: bytes) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet that has any. A formula gives its saved value."""
    import openpyxl

    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if sum(member.file_size for member in members) > _MOST_UNPACKED_BYTES:
        raise InputError(f"{file}: unpacks to over {_MOST_UNPACKED_BYTES >> 20} MiB, the limit.")
    sheets: dict[str, list[list[str]]] = {}
    cells = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True):
        sheet.reset_dimensions()  # the size that it claims may be wrong
        for row in sheet.iter_rows(values_only=True) if sheet.sheet_state == "visible" else ():
            if (cells := cells + len(row) + 1) > MOST_CELLS:
                raise InputError(f"{file}: has over {MOST_CELLS:,} cells, the limit.")
            if row:
                sheets.setdefault(sheet.title, []).append([_text(value) for value in row])
    return sheets


def table_bytes(file: Location, key_headings: Collection[str]) -> bytes:
    """A text table's bytes; or, as CSV, the one sheet of a workbook with any of these headings."""
    data = file.read_small()
    if not data.startswith((_ZIP, _OLD_EXCEL)):
        return data
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            sheets = _sheets(file, data)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets out whatever its parsers raise
        raise InputError(
            f"{file}: is a spreadsheet's own file, but no readable .xlsx. Save it as CSV."
        ) from error
    keyed = [
        title
        for title, rows in sheets.items()
        if any(plain_heading(cell) in key_headings for row in rows[:TITLE_ROWS] for cell in row)
    ]
    if keyed[1:]:
        raise InputError(
            f"{file}: its sheets {keyed[0]!r} and {keyed[1]!r} both list subjects. Save the right "
            "one as CSV, or hide the others."
        )
    rows, text = sheets[keyed[0]] if keyed else [], io.StringIO()
    width = max(map(len, rows), default=0)
    if width * len(rows) > MOST_CELLS:
        raise InputError(f"{file}: has over {MOST_CELLS:,} cells, the limit.")
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()
