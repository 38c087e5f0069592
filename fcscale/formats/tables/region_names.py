"""Lookup tables that name a parcellation's labels, as FreeSurfer, MRtrix and BIDS write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from fcscale.errors import InputError
from fcscale.formats.tables.text import decode
from fcscale.hemispheres import is_side
from fcscale.places.location import Location
from fcscale.progress import log

MOST_LINES = 200_000  # FreeSurfer's table has under 2,000
LONGEST_LINE = 10_000  # characters
_TITLE_ROWS = 100  # the header, or the first region, is looked for this far down
# Best first. `label` heads the number in some tables and the name in others.
_LABEL_HEADINGS = ("index", "id", "labelid", "roiid", "no", "number", "value", "roi", "label")
_NAME_HEADINGS = ("name", "labelname", "regionname", "roiname", "region", "label", "nativelabel")
_SIDE_HEADINGS = ("hemisphere", "hemi", "side")
_MISSING = ("", "n/a", "NA")
_BLANKS = " \t\u00a0\u200b\u202f\u3000\ufeff\x1a"
_COLOUR_CELL = re.compile(r'"?#[0-9a-fA-F]{6}"?[\t,;]')
_NUMBER = re.compile(r"[-+]?[0-9]{1,20}(?:[.,][0-9]{0,20})?(?:[eE][-+]?[0-9]{1,2})?")
_WORD = re.compile(r"\"([^\"]*)\"|'([^']*)'(?!\S)|(#.*)|(\S+)")
_BACKGROUND = re.compile(
    r"\W*|n/?a|bg|.*(unknown|background|clear|none|null|unlabel|undefined|medial.?wall|air|void).*",
    re.IGNORECASE,
)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Entry(NamedTuple):
    line: int
    label: str
    name: str
    abbreviation: str = ""
    side: str = ""


def _label(text: str) -> int | None:
    """A spreadsheet may have written 17.0 or 1.7E+01. But 1,000 could be one or a thousand."""
    if not _NUMBER.fullmatch(text) or re.fullmatch(r"[1-9][0-9]*[.,]000", text):
        return None
    value = float(text.replace(",", "."))
    return int(value) if value >= 0 and value.is_integer() else None


def _lines(file: Location) -> list[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    text = decode(file, file.read_small())
    if "\0" in text:
        raise InputError(f"{file}: is not text. Give a lookup table of labels and names.")
    lines = re.split(r"\r*\n|\r", text, maxsplit=MOST_LINES)
    if len(lines) > MOST_LINES or max(map(len, lines)) > LONGEST_LINE:
        raise InputError(
            f"{file}: has over {MOST_LINES:,} lines, or a line of over {LONGEST_LINE:,} characters, "
            "the limits. Check that it is a lookup table of labels and names."
        )
    return [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(_BLANKS + ',;"')[:1] not in ("", "#") or _COLOUR_CELL.match(line)
    ]


def _split(line: str, delimiter: str) -> list[str]:
    """A space as the delimiter stands for any run of white space."""
    if delimiter == " ":
        words = _WORD.findall(line.strip(_BLANKS))
        return [double or single or bare for double, single, comment, bare in words if not comment]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip(_BLANKS) for cell in cells]


def _under_header(file: Location, lines: list[tuple[int, str]]) -> list[_Entry] | None:
    """The entries of a table whose columns have headings; None for another."""
    for position, (_, line) in enumerate(lines[:_TITLE_ROWS]):
        for delimiter in "\t,;| ":
            headings = [re.sub(r"[\W_]+", "", cell.casefold()) for cell in _split(line, delimiter)]
            labels = [one for one in _LABEL_HEADINGS if one in headings][:1]
            names = [one for one in _NAME_HEADINGS if one in headings and one not in labels]
            if labels and names and not _NUMBER.fullmatch(headings[0]):
                rows = [
                    _Row(n, _split(text, delimiter)) for n, text in lines[position:] if text != line
                ]
                return [_by_heading(file, row, headings, labels[0], names) for row in rows]
    return None


def _by_heading(
    file: Location, row: _Row, headings: list[str], label: str, names: list[str]
) -> _Entry:
    if any(row.cells[len(headings) :]):
        raise InputError(
            f"{file}: line {row.line} has {len(row.cells)} cells, and the header has "
            f"{len(headings)}. Put quotes around a cell that holds the separator."
        )
    cells = dict(zip(headings, row.cells, strict=False))

    def first(wanted: list[str] | tuple[str, ...]) -> str:
        return next((cells[one] for one in wanted if cells.get(one, "") not in _MISSING), "")

    return _Entry(row.line, cells.get(label, ""), first(names), side=first(_SIDE_HEADINGS))


def _bare_rows(file: Location, lines: list[tuple[int, str]]) -> list[_Row]:
    """The rows of a table with no header, from the first that starts or ends with a label."""
    delimiter = next((mark for mark in ",;|" if _delimits(mark, lines[-1][1])), " ")
    rows = [_Row(n, [cell for cell in _split(text, delimiter) if cell]) for n, text in lines]
    rows = [row for row in rows if row.cells]
    for column in (0, -1):
        if rows and _NUMBER.fullmatch(rows[-1].cells[column]):
            starts = (
                position
                for position, row in enumerate(rows)
                if _NUMBER.fullmatch(row.cells[column])
            )
            if first := next(starts, 0):
                log.warning(f"{file}: line {rows[first - 1].line} has no label, and is left out.")
            return rows[first:]
    return rows


def _delimits(mark: str, line: str) -> bool:
    cells = [cell for cell in _split(line, mark) if cell]
    return len(cells) > 1 and any(_NUMBER.fullmatch(cells[end]) for end in (0, -1))


def _are_numbers(cells: list[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells))


def _has_abbreviations(rows: list[_Row]) -> bool:
    """MRtrix's `L.TH Left-Thalamus`, as against a name of two words such as `Left Thalamus`."""
    if any(len(row.cells) != 7 for row in rows):
        return False
    short, long = ([row.cells[column] for row in rows] for column in (1, 2))
    is_shorter = sum(map(len, short)) < sum(map(len, long))
    return is_shorter and not any(map(is_side, short))


def _trailing_numbers(rows: list[_Row]) -> int:
    """How many columns of numbers follow every row's name."""
    count = 0
    while all(len(cells) > count + 2 and _are_numbers([cells[-count - 1]]) for _, cells in rows):
        count += 1
    return count


def _by_position(rows: list[_Row]) -> Iterator[_Entry]:
    """The five layouts that MRtrix's `labelconvert` reads."""
    if all(len(cells) >= 8 and _are_numbers(cells[:7]) for _, cells in rows):  # ITK-SNAP
        return (_Entry(line, cells[0], " ".join(cells[7:])) for line, cells in rows)
    if all(len(cells) in (2, 3) and not _are_numbers(cells[:1]) for _, cells in rows):  # AAL
        return (_Entry(line, cells[-1], cells[-2]) for line, cells in rows)
    numbers = _trailing_numbers(rows)
    if numbers == 4 and _has_abbreviations(rows):
        return (_Entry(line, cells[0], cells[2], cells[1]) for line, cells in rows)
    if numbers < 3:  # no colour. A number may end a name, as in `Area 4`
        words = {tuple(cells[1 : len(cells) - numbers]) for _, cells in rows}
        numbers *= len(words) == len(rows) > 2
    return (_Entry(line, cells[0], _name(cells[1 : len(cells) - numbers])) for line, cells in rows)


def _name(words: list[str]) -> str:
    """Some rows of FreeSurfer's tables have more numbers after the colour than others."""
    while len(words) > 3 and _are_numbers(words[-3:]):
        words = words[:-1] if _are_numbers(words[-4:]) else words[:-3]
    return " ".join(words)


def _by_label(file: Location, entries: list[_Entry]) -> dict[int, list[_Entry]]:
    by_label: dict[int, list[_Entry]] = {}
    for entry in entries:
        if (label := _label(entry.label)) is None:
            raise InputError(
                f"{file}: line {entry.line} has {entry.label[:40]!r} where a label should be. Give "
                "a whole number from 0 and a name on each line, or start the line with #."
            )
        words = entry.name.split()
        if label and len(words) != 1 and _are_numbers(words):  # nothing, or only a colour
            raise InputError(f"{file}: line {entry.line} has no name for its label. Add one.")
        by_label.setdefault(label, []).append(entry)
    return by_label


def _one_name(file: Location, label: int, entries: list[_Entry]) -> str:
    """A table for `labelconvert` lists a label under each of its names, to merge them."""
    names = list(dict.fromkeys(" ".join(entry.name.split()) for entry in entries))
    abbreviations = {entry.abbreviation for entry in entries}
    if len(names) == 1 or (len(abbreviations) == 1 and "" not in abbreviations):
        return names[0]
    log.warning(f"{file}: label {label} has {len(names):,} names, which are joined by +.")
    return "+".join(names)


def _distinct(names: dict[int, str], suffixes: dict[int, str]) -> dict[int, str]:
    uses = Counter(names.values())
    return {
        label: f"{name}_{suffixes[label]}" if uses[name] > 1 and suffixes[label] else name
        for label, name in names.items()
    }


def read_region_names(file: Location) -> dict[int, str]:
    """A distinct name for each label, in the labels' order. Label 0, the background, is left out."""
    lines = _lines(file)
    entries = _under_header(file, lines)
    if entries is None:
        entries = list(_by_position(rows)) if lines and (rows := _bare_rows(file, lines)) else []
    by_label = dict(sorted(_by_label(file, entries).items()))
    for entry in by_label.pop(0, [])[:1]:
        if not _BACKGROUND.fullmatch(entry.name):
            log.warning(
                f"{file}: label 0 is the background, so {entry.name[:40]!r} is no region. If the "
                "table counts from 0 and the image from 1, every name is wrong: add 1 to each label."
            )
    if not by_label:
        raise InputError(f"{file}: names no region. Give a label and a name on each line.")
    names = {label: _one_name(file, label, same) for label, same in by_label.items()}
    names = _distinct(names, {label: same[0].side for label, same in by_label.items()})
    while len(set(names.values())) < len(names):
        names = _distinct(names, {label: str(label) for label in names})
    return names
