"""Which scans are of one person, and averages over them."""

import re
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from fcscale.cohorts.sessions import heading_among
from fcscale.statistics.variables import check_spelling, is_missing, tidy

SUBJECT = "subjectID"
Columns = Mapping[str, Mapping[str, str]]  # by a scan's name: its cells, by their headings
_BIDS_NAME = re.compile(r"(.+?)_(ses|run|acq)-")


def headings(columns: Columns) -> list[str]:
    return list(dict.fromkeys([*(name for row in columns.values() for name in row), SUBJECT]))


def cells_of(columns: Columns, heading: str) -> dict[str, str]:
    return {
        scan: tidy(row.get(heading, scan if heading == SUBJECT else ""))
        for scan, row in columns.items()
    }


def identifiers_in(columns: Columns, heading: str) -> dict[str, str]:
    """Each scan's cell in a column of people or families, unless it is empty."""
    cells = {
        scan: text for scan, text in cells_of(columns, heading).items() if not is_missing(text)
    }
    check_spelling(heading, cells)
    return cells


def persons_of(columns: Columns, person: str | None) -> tuple[str, dict[str, str]]:
    """The heading of the people's IDs, and the ID of each scan that has one."""
    if person is None:
        person = heading_among(headings(columns), ("participantid",))
    if person is None:  # pyAFQ repeats a subjectID; older tables tell only by their BIDS names
        names = cells_of(columns, SUBJECT)
        return SUBJECT, {
            scan: bids[1] if (bids := _BIDS_NAME.match(name)) else name
            for scan, name in names.items()
        }
    return person, identifiers_in(columns, person)


def membership(persons: np.ndarray) -> sparse.csr_array:
    """A matrix of (people, scans), with 1 where the scan is the person's."""
    return sparse.csr_array((np.ones(len(persons)), (persons, np.arange(len(persons)))))


def averaged(values: np.ndarray, persons: np.ndarray) -> np.ndarray:
    """Each person's mean of `values` (scans, columns), without NaN. The mean of nothing is NaN."""
    members, present = membership(persons), ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return (members @ np.where(present, values, 0)) / (members @ present)


def centred(values: np.ndarray, persons: np.ndarray) -> np.ndarray:
    return values - averaged(values, persons)[persons]


def varying_people(columns: np.ndarray, persons: np.ndarray) -> np.ndarray:
    """The people whose scans differ in these columns."""
    first = np.unique(persons, return_index=True)[1][persons]
    return np.unique(persons[(columns != columns[first]).any(axis=1)])
