"""Bring the rows that share a key into one partition.

On a Dask cluster this is a `dask.dataframe` shuffle. Threads exchange their rows directly.
"""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.kernels.streamlines.hashing import scramble

if TYPE_CHECKING:
    from dask.delayed import Delayed

_IN_MEMORY_PARTITIONS = 4  # per worker; past this many, rows wait on disk


class KeyedRows(NamedTuple):
    keys: np.ndarray  # (n,) int64
    values: np.ndarray  # (n, columns)


def stacked(tables: Sequence[KeyedRows]) -> KeyedRows:
    return (
        tables[0]
        if len(tables) == 1
        else KeyedRows(*map(np.concatenate, zip(*tables, strict=True)))
    )


def shuffle(
    engine: Engine, stage: str, pieces: list[Delayed], empty: KeyedRows, shift: int, rows: int
) -> list[Delayed]:
    """Turn tasks that give keyed rows into tasks that give partitions, with rows in no set order.

    Rows whose keys agree above the lowest `shift` bits come together. `empty` shows the tables'
    type, and `rows` is about how many rows they have in all.
    """
    size = rows * (empty.keys.itemsize + empty.values.itemsize * empty.values.shape[1])
    count = max(1, -(-size // (engine.partition_bytes * engine.shares))) * engine.shares
    if engine.is_distributed:
        return _dataframe_shuffle(engine, stage, pieces, empty, shift, count)
    if count == 1 or (len(pieces) == 1 and size <= engine.partition_bytes):
        return [engine.task(stage, stacked, pieces)]
    # Threads share their memory and their disk. Dask's shuffle by tasks would hold every row in
    # memory, and its shuffle through the disk keeps a buffer of 2 GB.
    spills = count > _IN_MEMORY_PARTITIONS * engine.workers
    split = engine.each(
        f"{stage} split", partial(_Spilled if spills else _split, shift, count), pieces
    )
    return [engine.task(f"{stage} join", partial(_join, part), *split) for part in range(count)]


def _split(shift: int, count: int, table: KeyedRows) -> list[KeyedRows]:
    targets = scramble(table.keys >> shift) % count
    order = np.argsort(targets.astype(np.min_scalar_type(count)), kind="stable")
    chosen = np.split(order, np.cumsum(np.bincount(targets, minlength=count))[:-1])
    return [KeyedRows(table.keys[rows], np.take(table.values, rows, axis=0)) for rows in chosen]


class _Spilled:
    """What `_split` gives, in a temporary file that lasts as long as this object."""

    def __init__(self, shift: int, count: int, table: KeyedRows) -> None:
        handle, self._path = tempfile.mkstemp(prefix="fcscale-")
        weakref.finalize(self, os.unlink, self._path)
        self._starts = []
        with open(handle, "wb") as file:
            for part in _split(shift, count, table):
                self._starts.append(file.tell())
                for column in part:
                    np.save(file, column, allow_pickle=False)

    def __getitem__(self, part: int) -> KeyedRows:
        with open(self._path, "rb") as file:
            file.seek(self._starts[part])
            return KeyedRows(np.load(file, allow_pickle=False), np.load(file, allow_pickle=False))


def _join(part: int, *split: list[KeyedRows] | _Spilled) -> KeyedRows:
    return stacked([tables[part] for tables in split])


def _to_frame(shift: int, table: KeyedRows) -> Any:
    import pandas as pd

    names = [f"v{column}" for column in range(table.values.shape[1])]
    frame = pd.DataFrame(table.values, columns=names, copy=False)
    frame["key"], frame["by"] = table.keys, table.keys >> shift
    return frame


def _from_frame(frame: Any) -> KeyedRows:
    values = frame.drop(columns=["key", "by"]).to_numpy()
    return KeyedRows(np.array(frame["key"]), np.require(values, requirements=["C", "A", "W"]))


def _dataframe_shuffle(
    engine: Engine, stage: str, pieces: list[Delayed], empty: KeyedRows, shift: int, count: int
) -> list[Delayed]:
    import dask.dataframe as dd

    frames = engine.each(f"{stage} frame", partial(_to_frame, shift), pieces or [empty])
    whole = dd.from_delayed(frames, meta=_to_frame(shift, empty), verify_meta=False)
    # `tasks` is faster than `p2p` here, and when a worker dies it repeats only that one's share.
    moved = whole.shuffle("by", npartitions=count, shuffle_method="tasks", ignore_index=True)
    return engine.each(f"{stage} partition", _from_frame, moved.to_delayed())
