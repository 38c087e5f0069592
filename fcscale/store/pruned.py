"""A store whose resampled streamlines, nearly all of its size, were removed to save disk."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.store.arrays import Array
from fcscale.store.metadata import damaged

MARKER = ".pruned.json"  # for each source, the CRC-32 of the points that were removed


@dataclass(frozen=True)
class PrunedArray(Array):
    """A removed array. It keeps the length and chunks by which the other arrays are read."""

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.place.parent}: its streamlines were removed by `study --prune`. Run that study "
            "again without --prune, which puts them back."
        )

    def read_chunk(self, index: int) -> np.ndarray:
        raise self._refusal()

    def as_zarr(self) -> Any:
        raise self._refusal()


def checksums(store: Location, sources: int) -> list[int] | None:
    """The checksums of a pruned store's sources, or None if the store is whole."""
    if not (store / MARKER).exists():
        return None
    try:
        values = [int(one) for one in json.loads((store / MARKER).read_small())]
    except (ValueError, TypeError, OverflowError, RecursionError):
        values = []
    if len(values) != sources:
        raise damaged(store, f"{MARKER} does not have a checksum for each source")
    return values
