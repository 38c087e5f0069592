"""The arrays that the parts of one subject attach to their streamlines, as one set."""

from collections.abc import Sequence

import numpy as np

from fcscale.formats.tractograms.attached_data import BatchWithData, Column, Columns
from fcscale.formats.tractograms.base import Reader


class SharedColumns:
    """The attached arrays of all parts. Those of one name and width are one column, of a common
    type."""

    def __init__(self, readers: Sequence[Reader | None]) -> None:
        alike: dict[tuple[str, bool, int], dict[int, Column]] = {}
        for part, reader in enumerate(readers):
            for column in reader.columns() if reader else ():
                alike.setdefault((column.name, column.per_point, column.width), {})[part] = column
        merged = Columns()
        self._parts: dict[Column, dict[int, Column]] = {}
        self.incomplete: list[Column] = []  # those that some part lacks
        for parts in alike.values():
            types = {column.dtype for column in parts.values()}
            lacking = len(parts) < len(readers)
            dtype = np.result_type(*types, *[np.float16] * lacking)  # it must hold NaN
            if shared := merged.add(next(iter(parts.values()))._replace(dtype=dtype)):
                self._parts[shared] = parts
                self.incomplete += [shared] * lacking
        self.columns, self.unread = merged.usable, merged.unread

    def of_part(self, part: int, columns: Sequence[Column]) -> dict[Column, Column]:
        """Map each of `columns` that a part has to that part's own column."""
        return {c: self._parts[c][part] for c in columns if part in self._parts[c]}


def as_shared(
    data: BatchWithData, columns: Sequence[Column], of_part: dict[Column, Column]
) -> BatchWithData:
    values = {}
    for column in columns:
        if column in of_part:
            values[column] = data.values[of_part[column]].astype(column.dtype, copy=False)
        else:
            rows = len(data.batch.points if column.per_point else data.batch.counts)
            values[column] = np.full((rows, column.width), np.nan, column.dtype)
    return BatchWithData(data.batch, values)
