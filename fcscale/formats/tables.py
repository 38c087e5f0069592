"""CSV for spreadsheets and statistics."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

from fcscale.location import Location

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    if isinstance(value, float):
        return f"{value:.9g}" if math.isfinite(value) else ""
    return value


def write_csv(file: Location, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe first. NaN is left blank."""
    with file.writing() as stream:
        text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)
        text.detach()
