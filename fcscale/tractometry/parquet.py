"""`bundles.parquet` and `nodes.parquet`: the rows of the CSV tables, in a fifth of the space."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fcscale.formats.tables.delimited import valid_text
from fcscale.places.location import Location
from fcscale.tractometry import files
from fcscale.tractometry.measuring import BundleMeasures
from fcscale.tractometry.settings import BUNDLE_COLUMNS, NODE_COLUMNS
from fcscale.tractometry.tables import Layout

_TEXT = pa.dictionary(pa.int32(), pa.string())
_CELLS_PER_GROUP = 1 << 21


def _texts(texts: list[str], each: int = 1) -> pa.Array:
    """Each of distinct texts, so many times in turn."""
    valid = [valid_text(text) for text in texts]
    places = np.repeat(np.arange(len(texts), dtype=np.int32), each)
    return pa.DictionaryArray.from_arrays(places, pa.array(valid, pa.string()))


def _numbers(values: np.ndarray) -> list[pa.Array]:
    """A column for each row. What is an empty cell in CSV is null."""
    return [pa.array(row.ravel(), mask=~np.isfinite(row.ravel())) for row in values]


class ParquetTables:
    """The writer of `bundles.parquet` and `nodes.parquet`, used as `CsvTables` is."""

    def __init__(self, stack: ExitStack, folder: Location, layout: Layout) -> None:
        self._layout, maps = layout, layout.maps
        bundles, nodes, _ = files.main_tables(files.PARQUET)
        keys = [_TEXT, pa.int32(), pa.string(), pa.int64()]
        self._bundles = self._writer(stack, folder / bundles, [*BUNDLE_COLUMNS, *maps], keys)
        self._nodes = self._writer(
            stack, folder / nodes, [*NODE_COLUMNS, *maps], [_TEXT, _TEXT, pa.int32()]
        )
        self._names = _texts(layout.names).cast(pa.string())

    @staticmethod
    def _writer(
        stack: ExitStack, file: Location, columns: list[str], keys: list[pa.DataType]
    ) -> pq.ParquetWriter:
        types = [*keys, *[pa.float32()] * (len(columns) - len(keys))]
        schema = pa.schema(zip(columns, types, strict=True))
        stream = stack.enter_context(file.writing())
        return stack.enter_context(
            pq.ParquetWriter(stream, schema, use_dictionary=columns[: len(keys)])
        )

    def add(self, subject: str, measures: BundleMeasures | None) -> None:
        layout, count = self._layout, len(self._layout.names)
        counts = pa.array(measures.counts) if measures else pa.nulls(count, pa.int64())
        keys = [_texts([subject], count), np.arange(count, dtype=np.int32), self._names, counts]
        self._write(self._bundles, keys + _numbers(layout.bundle_values(measures)))
        for bundles in layout.blocks(len(layout.maps), _CELLS_PER_GROUP):
            keys = [
                _texts([subject], len(bundles) * layout.nodes),
                _texts([layout.ids[bundle] for bundle in bundles.tolist()], layout.nodes),
                np.tile(np.arange(layout.nodes, dtype=np.int32), len(bundles)),
            ]
            self._write(self._nodes, keys + _numbers(layout.node_values(measures, bundles)))

    @staticmethod
    def _write(writer: pq.ParquetWriter, columns: list[pa.Array]) -> None:
        writer.write_table(pa.table(columns, schema=writer.schema))

    def finish(self) -> None:
        self._bundles.close()
        self._nodes.close()
