"""The bundles of a file that holds several, as named groups of its streamlines."""

from collections import defaultdict

import numpy as np

from fcscale.errors import FcscaleError
from fcscale.formats.tractograms.base import Reader
from fcscale.formats.tractograms.detection import open_tractogram
from fcscale.places.location import Location


def may_have_groups(file: Location) -> bool:
    """DSI Studio's clusters have names only if a text file beside them lists those."""
    if file.name.lower().endswith(".tt.gz"):
        return file.sibling(f"{file.name}.txt").answers()
    return file.name.lower().endswith((".trx", ".bundles"))


def groups_of(reader: Reader) -> tuple[int, dict[str, np.ndarray]]:
    """The number of streamlines, and the rows of each group."""
    index = reader.index(lambda task, items: [task(item) for item in items])
    count = sum(len(batch.counts) for batch in reader.read()) if index is None else index[-1, 0]
    parts = defaultdict(list)
    for name, rows in reader.groups(int(count)):
        parts[name].append(rows)
    return int(count), {name: np.unique(np.concatenate(pieces)) for name, pieces in parts.items()}


def group_names(file: Location) -> list[str] | None:
    """The names of a file's groups, or None if it cannot be read, which fails its subject later."""
    try:
        return list(groups_of(open_tractogram(file))[1]) if may_have_groups(file) else []
    except (FcscaleError, OSError):
        return None
