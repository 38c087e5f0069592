"""Which clusters an export covers."""

import re
from collections.abc import Iterable

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.store.reading import Contents


def _ranges(store: Contents, select: str | Iterable[int]) -> Iterable[tuple[int, int]]:
    if not isinstance(select, str):
        yield from (
            (limits.whole("--select", number, 0, limits.STREAMLINES),) * 2 for number in select
        )
        return
    names = store.attrs.get("names", [])
    for word in map(str.strip, select.split(",")):
        if found := re.fullmatch(r"([0-9]{1,18})(?:\s*[-–]\s*([0-9]{1,18}))?", word):
            yield int(found[1]), int(found[2] or found[1])
        elif word in names:
            yield (names.index(word),) * 2
        else:
            also = ", or the names of bundles" if names else ""
            raise InputError(
                f"--select has {word!r}. Give numbers and ranges such as 0-49,73{also}."
            )


def selected(
    store: Contents, select: str | Iterable[int] | None, min_size: int | None
) -> np.ndarray:
    """Their labels, rising. A range may run past the last cluster, but may not start there."""
    sizes = store.sizes()
    wanted = np.full(len(sizes), select is None)
    for first, last in () if select is None else _ranges(store, select):
        if first > last:
            raise InputError(
                f"--select has the range {first}-{last}, which runs backwards. Turn it round."
            )
        if first >= len(sizes):
            raise InputError(
                f"--select has {first}, but {store.place} has {len(sizes):,} clusters, numbered from 0."
            )
        wanted[first : last + 1] = True
    if min_size is not None:
        wanted &= sizes >= limits.whole("--min-size", min_size, 0, limits.STREAMLINES)
    return np.flatnonzero(wanted)
