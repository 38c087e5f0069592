"""A random sample of streamlines that does not depend on their order, direction or chunks."""

from functools import partial

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.compute.shuffle import KeyedRows, stacked
from fcscale.kernels.streamlines.geometry import POINTS, canonical
from fcscale.kernels.streamlines.hashing import content_hashes
from fcscale.store.layout import Rows


def _lowest(count: int, *tables: KeyedRows) -> KeyedRows:
    keys, lines = stacked(tables)
    keys, firsts = np.unique(keys, return_index=True)
    return KeyedRows(keys[:count], lines[firsts[:count]])


def _span_sample(rows: Rows, count: int, seed: int, span: range) -> KeyedRows:
    held = [KeyedRows(np.empty(0, np.int64), np.empty((0, POINTS, 3), np.float32))]
    cut = np.iinfo(np.int64).max
    for lines, usable in rows.each(span):
        hashes = content_hashes(lines, seed)
        chosen = usable & (hashes <= cut)
        held.append(KeyedRows(hashes[chosen], canonical(lines[chosen])))
        if sum(len(table.keys) for table in held) > 2 * count:
            held = [_lowest(count, *held)]
            cut = held[0].keys[-1] if len(held[0].keys) == count else cut
    return _lowest(count, *held)


def sample(engine: Engine, rows: Rows, count: int, seed: int) -> np.ndarray:
    """Up to `count` distinct usable streamlines, in a random order: those of the lowest hashes."""
    task = partial(_span_sample, rows, count, seed)
    return engine.fold(
        "sample", task, engine.spans(rows.chunks), combine=partial(_lowest, count)
    ).values
