"""The files in which an atlas gives each bundle a threshold."""

import json
import re
from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.tables.text import decode
from fcscale.formats.tractograms.detection import stem
from fcscale.places.location import Location

INFO = "atlas_info.txt"  # phybers'
CONFIG = "config.json"  # BundleSeg's and RecoBundlesX's
_NUMBER = r"[-+]?[0-9]*[.,]?[0-9]+\.?(?:[eE][-+]?[0-9]+)?"
# A row keeps to one kind of gap, so the comma of `AF 6,5` is a decimal one.
_GAPS = (r" ?, ?", r"(?: ?[;|] ?|,? )")
_ENDINGS = (r'{gap}"?[0-9]+(?:[.,]0*)?"?', "")  # with a count, and without
_ROWS = [
    re.compile(rf'"?(.+?)"?{gap}"?({_NUMBER})"?{ending.format(gap=gap)}[ ;,]*')
    for ending in _ENDINGS
    for gap in _GAPS
]
_LONGEST_LINE = 1000
_RECOBUNDLES_KEY = "bundle_pruning_thr"


class Stated(NamedTuple):
    name: str  # of a bundle or of its file, without an extension
    threshold: float  # mm
    line: int = 0
    counted: bool = False  # its row has a count too


def _plain(name: str) -> str:
    name = name.strip().replace("\\", "/").removeprefix("./")
    return stem(name) or name


def _row(line: str) -> re.Match[str] | None:
    """Parse a line as a row of thresholds. Of several readings, take that with the shortest name."""
    line = line.partition(" #")[0]
    rows = [form.fullmatch(line) for form in _ROWS] if len(line) <= _LONGEST_LINE else []
    return min(filter(None, rows), key=lambda row: len(row[1]), default=None)


def _info_rows(file: Location) -> Iterator[Stated]:
    seen = False
    for number, line in enumerate(decode(file, file.read_small()).splitlines(), 1):
        line = " ".join(line.strip("\ufeff\x1a").split())
        if line.strip(" ;,") == "" or line.startswith("#"):
            continue
        if row := _row(line):
            seen = True
            what, value = f"{file}: the threshold on line {number}", row[2].replace(",", ".")
            counted = row.re in _ROWS[: len(_GAPS)]
            yield Stated(_plain(row[1]), limits.millimetres(what, float(value)), number, counted)
        elif seen or re.search(r"[\s;,][0-9]", line):  # else it is a heading
            raise InputError(
                f"{file}: line {number} is not a name, a threshold and a count. Correct it."
            )


def _once_each(file: Location, rows: list[Stated]) -> list[Stated]:
    first: dict[str, Stated] = {}
    for row in rows:
        if first.setdefault(row.name, row).threshold != row.threshold:
            raise InputError(f"{file}: gives {row.name} two thresholds. Remove one.")
    return list(first.values())


def read_info(file: Location) -> list[Stated]:
    """Rows of a name, a threshold and perhaps a count, which is not used."""
    if not (rows := list(_info_rows(file))):
        raise InputError(f"{file}: lists no bundles. Add a row for each, or remove the file.")
    return _once_each(file, rows)


class _Pairs(list[tuple[str, Any]]):
    """A JSON object, with any key that it repeats."""


def _config_value(value: Any) -> Any:
    if isinstance(value, _Pairs):
        value = dict(value).get(_RECOBUNDLES_KEY)
    if isinstance(value, list) and value and all(type(one) is float for one in value):
        return median(value)  # RecoBundlesX runs once with each, and takes a vote
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip()[:_LONGEST_LINE]):
        return float(value.replace(",", "."))
    return value


def read_config(file: Location, names: set[str]) -> tuple[list[Stated], list[str]]:
    """The thresholds of those keys that are among `names`, and the other keys."""
    text = decode(file, file.read_small()).strip("\ufeff\x1a \t\r\n")
    try:
        pairs = json.loads(text, object_pairs_hook=_Pairs, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file}: is not JSON ({error}). Correct it, or move it out of the atlas."
        ) from error
    rows, others = [], []
    for key, value in pairs if isinstance(pairs, _Pairs) else ():
        if _plain(key) in names:
            threshold = limits.millimetres(f"{file}: the threshold of {key}", _config_value(value))
            rows.append(Stated(_plain(key), threshold))
        else:
            others.append(key)
    return _once_each(file, rows), others
