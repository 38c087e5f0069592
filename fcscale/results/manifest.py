"""`cohort.csv`: a row for each subject, with its status, its figures and its outlier flags."""

import io
import math
from statistics import median
from typing import Any

from fcscale.errors import InputError
from fcscale.formats.tables.delimited import read_rows, write_if_changed, write_rows
from fcscale.formats.tables.text import decode
from fcscale.places.addresses import is_web
from fcscale.places.location import Location
from fcscale.store.names import name_of_store, store_name

FILE = "cohort.csv"
DONE, FAILED = "done", "failed"
FIGURES = {"streamlines": int, "clusters": int, "kept": float, "mean_length_mm": float}
COLUMNS = ("subject", "status", *FIGURES, "flags", "error", "warnings", "store", "path")
Row = dict[str, Any]

# A figure is flagged past this modified z-score (Iglewicz and Hoaglin 1993).
_OUTLIER_Z = 3.5
_DEVIATIONS_PER_MAD = 1.4826
_LEAST_DEVIATION = 0.03  # of the median, so that a very even cohort does not flag small differences
_FEWEST_TO_COMPARE = 4


def new_row(name: str, path: Location, **fields: Any) -> Row:
    known = {"subject": name, "store": store_name(name), "path": path.recorded}
    return dict.fromkeys(COLUMNS, "") | dict.fromkeys(FIGURES) | known | fields


def with_outlier_flags(rows: list[Row]) -> list[Row]:
    done = [row for row in rows if row["status"] == DONE]
    flags: dict[str, list[str]] = {row["subject"]: [] for row in rows}
    for figure in FIGURES if len(done) >= _FEWEST_TO_COMPARE else ():
        values = [row[figure] or 0 for row in done]
        middle = median(values)
        deviation = max(
            _DEVIATIONS_PER_MAD * median(abs(v - middle) for v in values), _LEAST_DEVIATION * middle
        )
        for row, value in zip(done, values, strict=True):
            if abs(value - middle) > _OUTLIER_Z * deviation:
                flags[row["subject"]].append(f"{'high' if value > middle else 'low'} {figure}")
    return [row | {"flags": "; ".join(flags[row["subject"]])} for row in rows]


def write_manifest(folder: Location, rows: list[Row]) -> None:
    table = io.BytesIO()
    write_rows(table, COLUMNS, ([row[column] for column in COLUMNS] for row in rows))
    write_if_changed(folder / FILE, table.getvalue())


def is_cohort(folder: Location) -> bool:
    file = folder / FILE
    # Some web servers answer for any path below a file's, with that file or with a page.
    return file.exists() and (not is_web(file.address) or b"subject" in file.read_part(0, 16))


def _figure(text: str, kind: type) -> Any:
    """Parse a number, or return None. A spreadsheet may have saved it with a decimal comma."""
    try:
        value = float(text.replace(",", ".") if kind is float else text)
    except ValueError:
        return None
    return kind(value) if math.isfinite(value) else None


def read_manifest(folder: Location) -> list[Row]:
    file, rows = folder / FILE, []
    headings = {column: (column.replace("_", ""),) for column in COLUMNS}
    for line, row, *_ in read_rows(
        file, decode(file, file.read_small()), headings, ("subject", "status", "store")
    ):
        # The name comes from the store's, which no spreadsheet takes for a number.
        name = name_of_store(row["store"])
        if row["store"] != store_name(name):
            raise InputError(
                f"{file}: line {line} names no store of this folder. Run `cohort` again."
            )
        rows.append(
            row
            | {"subject": name}
            | {key: _figure(row[key], kind) for key, kind in FIGURES.items()}
        )
    return rows


def summary(folder: Location, rows: list[Row]) -> dict[str, Any]:
    failed = sum(row["status"] == FAILED for row in rows)
    return {"path": str(folder), "kind": "cohort", "failed": failed, "subjects": rows}
