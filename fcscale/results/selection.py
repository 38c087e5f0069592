"""The grammar of `--select`: bundles by number, range, name or pattern."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from fcscale import limits
from fcscale.errors import InputError

Selection = str | Iterable[int | str]
Names = Mapping[str, Sequence[int]]  # the labels of the bundles that each name means
_RANGE = re.compile(r"([0-9]{1,18})(?:\s*[-–]\s*([0-9]{1,18}))?")
_GROUP = re.compile(r"cluster_([0-9]{1,18})")  # as exports call an unnamed one


def checked_selection(select: Selection | None) -> str | tuple[int | str, ...] | None:
    if select is None or isinstance(select, str):
        return select
    return tuple(
        word if isinstance(word, str) else limits.whole("--select", word, 0, limits.STREAMLINES)
        for word in (select if isinstance(select, Iterable) else [select])
    )


def _unknown(word: str, names: Iterable[str]) -> InputError:
    folded = {name.casefold(): name for name in names}
    also = ", the names or identifiers of bundles, or patterns such as 'left*'" if folded else ""
    near = difflib.get_close_matches(word[:100].casefold(), folded, 1)
    guess = f" The nearest name is {folded[near[0]]!r}." if near else ""
    return InputError(
        f"--select has {word!r}. Give numbers and ranges such as 0-49,73{also}.{guess}"
    )


def _ranges(word: int | str, names: Names) -> list[tuple[int, int]]:
    """The first and last label of each range that a word means; none if it means nothing."""
    if not isinstance(word, str):
        return [(word, word)]
    if numbers := _RANGE.fullmatch(word):
        return [(int(numbers[1]), int(numbers[2] or numbers[1]))]
    if word not in names and (number := _GROUP.fullmatch(word)):
        return [(int(number[1]), int(number[1]))]
    pattern = word.casefold()
    matching = [word] if word in names else [name for name in names if name.casefold() == pattern]
    matching = matching or [name for name in names if fnmatchcase(name.casefold(), pattern)]
    return [(label, label) for name in matching for label in names[name]]


def _all_ranges(select: Selection, names: Names) -> Iterator[tuple[int, int]]:
    words = checked_selection(select) or ()
    if isinstance(select, str):
        words = tuple(word.strip() for word in select.split(","))
        if not all(_ranges(word, names) for word in words) and _ranges(select, names):
            words = (select,)  # a name with a comma
    for word in words:
        if not (ranges := _ranges(word, names)):
            raise _unknown(str(word), names)
        yield from ranges


def selected(select: Selection | None, names: Names, count: int, source: object) -> np.ndarray:
    """Whether each of the `count` bundles of `source` is selected. A range may run past the last."""
    wanted = np.full(count, select is None)
    for first, last in () if select is None else _all_ranges(select, names):
        if first > last:
            raise InputError(
                f"--select has the range {first}-{last}, which runs backwards. Turn it round."
            )
        if first >= count:
            raise InputError(
                f"--select has {first}, but {source} has {count:,} clusters, numbered from 0."
            )
        wanted[first : last + 1] = True
    return wanted
