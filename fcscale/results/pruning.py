"""Removing a store's resampled streamlines, and making them again from its sources.

`measure` and `export` read the sources themselves, and `stats` reads only tables. So the resampled
copy is needed only to build an atlas and to draw a report.
"""

import json
import zlib
from dataclasses import replace

from fcscale.errors import InputError
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.resample import resampled_runs
from fcscale.places.location import Location
from fcscale.results.originals import Originals
from fcscale.results.subject import LabelledSubject
from fcscale.store import layout, pruned
from fcscale.store.arrays import Appender
from fcscale.store.reading import Contents


def prune(place: Location) -> int:
    """Remove the resampled streamlines if the sources are unchanged. Return the bytes freed."""
    store, checksums = Contents(place), []
    if store.pruned:
        return 0
    try:
        if not Originals.open(LabelledSubject(place.name, store)).are_unchanged():
            return 0
    except InputError:
        return 0
    lines = store.rows.streamlines
    for source in store.attrs["sources"]:
        checksums.append(0)
        for block in lines.blocks(source["start"], source["stop"]):
            checksums[-1] = zlib.crc32(block.ravel().data, checksums[-1])
    (place / pruned.MARKER).write(json.dumps(checksums).encode())
    lines.place.remove()
    return len(lines) * POINTS * 3 * 4


def restore(place: Location, links: list[Location]) -> None:
    """Put back the very points that were removed, or raise if a source has changed."""
    store = Contents(place)
    if not store.pruned:
        return
    originals = replace(
        Originals.open(LabelledSubject(place.name, store), links=links), verify=True
    )
    array = layout.new_array(place, "streamlines", len(store.rows), store.rows.lengths.chunk)
    appender = Appender(array)
    for run in originals.read():
        appender.append(resampled_runs(*run.data.batch, POINTS))
    appender.close().create()
    (place / pruned.MARKER).remove()
