"""Signs that scans which count as independent are of one person, or of relatives."""

import re
from collections import defaultdict
from collections.abc import Collection

from fcscale.formats.tables.delimited import plain_heading
from fcscale.progress import some
from fcscale.statistics.persons import SUBJECT, Columns, cells_of, headings
from fcscale.statistics.variables import is_missing

_PERSON = re.compile(r"(person|participant|subject|subj|sub|patient)(id)?|id")
_FAMILY = re.compile(
    r"(rel)?(family|fam|twin|twinpair|twinset|sibling|sibship|pedigree|household|mother|father"
    r"|litter)(id|no|nr|num|number|code)?|fid"
)
_VISIT = re.compile(
    r"pre|post|base(?:line)?|bl|fu\d*|follow-?up\d*|before|after|(?:re)?(?:test|scan)\d*"
    r"|(?:t|tp|v|m|w|y|time(?:point)?|visit|ses(?:sion)?|run|wave|month|week|year|day)-?\d+",
    re.I,
)
# A scan's name as its person's part, and a part that tells that person's scans apart.
_SCAN_NAMES = (
    re.compile(rf"(?P<person>.+)[-_. ](?P<scan>{_VISIT.pattern})", re.I),
    re.compile(rf"(?P<scan>{_VISIT.pattern})[-_. ](?P<person>.+)", re.I),
    re.compile(r"(?P<person>.*\d)(?:[-_. ]|(?=[a-z]))(?P<scan>[a-z]+-?\d*|\d+[a-z]*)", re.I),
)
_FEWEST = 5  # people or families: fewer values are more likely groups, as in a column `patient`


def _shared(columns: Columns, like: re.Pattern[str], used: Collection[str] = ()) -> list[str]:
    """The columns with such a heading in which some scans have the same ID."""
    shared = []
    for heading in headings(columns):
        if like.fullmatch(plain_heading(heading)) and heading not in used:
            cells = [text for text in cells_of(columns, heading).values() if not is_missing(text)]
            if _FEWEST <= len(set(cells)) < len(cells):
                shared.append(heading)
    return shared


def _is_a_trait(columns: Columns, heading: str, people: dict[str, list[str]]) -> bool:
    """Whether a column differs between people and not within them, without being part of their names."""
    cells = cells_of(columns, heading)
    values = {person: {cells[scan] for scan in scans} for person, scans in people.items()}
    if any(len(texts) > 1 for texts in values.values()):
        return False
    traits = {person: min(texts) for person, texts in values.items()}
    return len(set(traits.values())) > 1 and not all(text in who for who, text in traits.items())


def _named_alike(columns: Columns) -> list[str]:
    """The scans of one person by their names, such as P01_pre and P01_post, if many are so named."""
    for pattern in _SCAN_NAMES:
        parts = {scan: split for scan in columns if (split := pattern.fullmatch(scan))}
        people = defaultdict(list)
        for scan, split in parts.items():
            people[split["person"]].append(scan)
        for person in people.keys() & columns.keys():  # P01 beside P01_rescan
            people[person].append(person)
        repeated = {person: scans for person, scans in people.items() if scans[1:]}
        endings = {
            parts[scan]["scan"] for scans in repeated.values() for scan in scans if scan in parts
        }
        are_visits = all(map(_VISIT.fullmatch, endings)) and len(endings) <= len(people)
        others = [heading for heading in headings(columns) if heading != SUBJECT]
        if repeated and are_visits and len(people) >= _FEWEST:
            return next(iter(repeated.values()))
        if len(repeated) >= _FEWEST and any(_is_a_trait(columns, h, repeated) for h in others):
            return next(iter(repeated.values()))
    return []


def overlooked_repeats(columns: Columns) -> list[str]:
    """Warnings for a table of independent scans whose columns or names tell of repeated ones."""
    warnings = [
        f"All scans count as independent, but some share their `{heading}`. If those are of one "
        f"person, add --person {heading}."
        for heading in _shared(columns, _PERSON)
    ]
    if not warnings and (scans := _named_alike(columns)):
        warnings.append(
            f"All scans count as independent, but names such as {some(scans, 3)} seem to be of one "
            "person. If so, add a column that tells whose each scan is, and name it with --person. "
            f"If not, add --person {SUBJECT}."
        )
    return warnings


def overlooked_families(people: Columns, used: Collection[str]) -> list[str]:
    """Warnings for a table with a row for each person, in which some share a family."""
    return [
        f"All people count as unrelated, but some share their `{heading}`. If those are relatives, "
        f"add --family {heading}, or the p-values may be far too small."
        for heading in _shared(people, _FAMILY, used)[:1]
    ]
