"""Cells that are probably not what they seem: codes for a missing value, and slips of the hand."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import permutations

import numpy as np

from fcscale.progress import some
from fcscale.statistics.formula import LOG, Factor

# Such as 9, 77, 98, 888, 997, 999.9 and 9999.
_CODE = re.compile(r"-?(9|9[6-9]|66|77|88|([5-9])\2{2,}|9{2,}[0-9]|9+\.9+)")
_UNKNOWN = re.compile(
    r"unk(nown)?|missing|refused|declined|dk|(not|un)[ _-]?(known|available|reported|recorded"
    r"|specified|answered|assessed)|(do not|don.?t) know|prefer not.*",
    re.I,
)
_NAMES_OF_CATEGORIES = re.compile(r"site|scanner|cent(er|re)|group|diagnos|batch|cohort|race", re.I)
# A gap, in ranges of the other values, beyond which lies a slip, or a number that looks like a code.
# The largest of 50 log-normal scores passes the first in one study of a hundred.
_SLIP_GAP, _CODE_GAP = 3, 1
_MOST_SLIPS, _MOST_CODES = 0.2, 0.6  # as shares of the subjects
_EMPTY_IT = "If it means a missing value, leave the cell empty."


def _beyond_a_gap(values: np.ndarray, suspects: np.ndarray, ranges: float) -> np.ndarray:
    """Which suspects lie further from the other values than so many times those values' range."""
    others = values[~suspects]
    if not len(others):
        return ~suspects
    gap = ranges * np.ptp(others)
    return suspects & ((values > others.max() + gap) | (values < others.min() - gap))


def _coded(values: np.ndarray) -> np.ndarray:
    """Which values look like codes for a missing value, and lie apart as codes do."""
    distinct, places = np.unique(values, return_inverse=True)
    negative = distinct < 0
    is_code = np.array([bool(_CODE.fullmatch(f"{value:.15g}")) for value in distinct])
    coded = np.zeros(len(distinct), bool)
    ends = [slice(None, None, -1)] + [slice(None)] * bool(negative[0])  # 9 is no code below 12
    for end in ends:  # the codes at either end, from the outermost
        for count in range(1, min(int(np.cumprod(is_code[end]).sum()), len(distinct) - 2) + 1):
            suspects = np.isin(distinct, distinct[end][:count])
            coded |= _beyond_a_gap(distinct, suspects | coded, _CODE_GAP)
    # A few negative whole numbers, where all else is positive and does not lead up to them.
    rest = distinct[~negative & ~coded]
    if 0 < negative.sum() <= min(3, len(rest) - 1) and (distinct[negative] % 1 == 0).all():
        step = np.median(np.diff(rest))
        if rest[0] - distinct[negative][-1] > max(2.5 * step, np.ptp(rest) / 4):
            coded |= negative
    return coded[places] if coded[places].mean() <= _MOST_CODES else np.zeros(len(values), bool)


def _slips(values: np.ndarray) -> np.ndarray:
    """Which few values lie far from all the others."""
    low, high = np.quantile(values, [_MOST_SLIPS, 1 - _MOST_SLIPS], method="inverted_cdf")
    distinct = np.unique(values)
    for gap in np.argsort(-np.diff(distinct))[:2]:
        is_high = distinct[gap] >= high
        if is_high or distinct[gap + 1] <= low:
            suspects = values > distinct[gap] if is_high else values <= distinct[gap]
            far = _beyond_a_gap(values, suspects, _SLIP_GAP)
            if far.any() and len(np.unique(values[~suspects])) > 2:
                return far
    return np.zeros(len(values), bool)


def _cells_text(scans: list[str], values: np.ndarray, chosen: np.ndarray) -> str:
    return some([f"{values[scan]:g} for {scans[scan]}" for scan in np.flatnonzero(chosen)], 8)


def doubt_about_numbers(
    factor: Factor, scans: list[str], values: np.ndarray, described: Mapping[str, str]
) -> str:
    """A warning if some of a column's numbers seem to be codes or slips, or else nothing.

    `described` are the few values that the table's BIDS sidecar gives a meaning.
    """
    column = factor.column
    coded = _coded(values) | np.array([f"{value:.15g}" in described for value in values])
    if not coded.any():
        coded = _slips(np.log(values) if factor.function == LOG and values.min() > 0 else values)
    if coded.any() and not coded.all():
        rest = values[~coded]
        return (
            f"`{column}` is {_cells_text(scans, values, coded)}, and otherwise from {rest.min():g} to "
            f"{rest.max():g}. Each counts as that number. {_EMPTY_IT} If it is a slip, correct it."
        )
    distinct = np.unique(values)
    if len(distinct) > 2 and (distinct % 1 == 0).all() and _NAMES_OF_CATEGORIES.search(column):
        return f"`{column}` counts as a number. If its values are categories, write C({column})."
    return ""


def _coded_levels(levels: list[str]) -> list[str]:
    numbers = [level for level in levels if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", level)]
    if len(numbers) == len(levels):
        coded = _coded(np.array(numbers, float))
        return [level for level, is_coded in zip(numbers, coded, strict=True) if is_coded]
    among_words = numbers if 2 * len(numbers) <= len(levels) else []
    codes = [level for level in among_words if level[0] == "-" or _CODE.fullmatch(level)]
    return codes + [level for level in levels if _UNKNOWN.fullmatch(level)]


def doubt_about_levels(column: str, cells: Mapping[str, str]) -> str:
    """A warning if a category's level seems to be a code, an abbreviation or a slip, or else nothing."""
    sizes = Counter(cells.values())
    if coded := _coded_levels(list(sizes)):
        named = [f"{text!r} for {scan}" for scan, text in cells.items() if text in coded]
        return f"`{column}` is {some(named, 8)}, which counts as a level of its own. {_EMPTY_IT}"
    words = [level for level in sizes if level.isalpha()]
    for short, long in permutations(words[:100], 2):
        if len(long) > len(short) + 2 and long.casefold().startswith(short.casefold()):
            return f"`{column}` has the two levels {short!r} and {long!r}. If they are one, spell them alike."
    alone = [f"{text!r} ({scan})" for scan, text in cells.items() if sizes[text] == 1]
    return (
        f"`{column}` has a level of one subject: {some(alone)}. Check its spelling."
        if alone
        else ""
    )
