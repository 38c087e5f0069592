"""TrackVis's TRK: a 1000-byte header, then points in mm from the corner of the first voxel."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.streams import damaged, opened
from fcscale.formats.tractograms.attached_data import BatchWithData, Column, Columns
from fcscale.formats.tractograms.base import Grid, is_affine
from fcscale.formats.tractograms.records import RecordReader, as_records
from fcscale.formats.tractograms.writing import LABEL, Writer, free_names
from fcscale.kernels.streamlines.resample import transformed
from fcscale.places.location import Location

MAGIC = b"TRACK"
_HEADER_BYTES = 1000
_FIELDS = {  # name: (type, offset)
    "magic": ("S6", 0),
    "shape": ("(3,)i2", 6),
    "voxel_size": ("(3,)f4", 12),
    "scalars": ("i2", 36),
    "scalar_names": ("(10,)S20", 38),
    "properties": ("i2", 238),
    "property_names": ("(10,)S20", 240),
    "to_ras": ("(4,4)f4", 440),
    "voxel_order": ("S4", 948),
    "count": ("i4", 988),
    "version": ("i4", 992),
    "size": ("i4", 996),
}
_NAMES, _NAME_BYTES = 10, 20  # of scalars, and of properties
_LETTERS = ("LR", "PA", "IS")  # for each axis of RAS, towards minus and towards plus


def _header_type(order: str) -> np.dtype:
    return np.dtype(_FIELDS).newbyteorder(order)  # type: ignore[call-overload]


def _voxel_order(affine: np.ndarray) -> str:
    """The anatomical direction that each voxel axis is closest to, such as "LPS"."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    rotation = left @ right
    axes = max(itertools.permutations(range(3)), key=lambda p: np.abs(rotation[p, range(3)]).sum())
    return "".join(_LETTERS[axis][int(rotation[axis, i] > 0)] for i, axis in enumerate(axes))


def _axis(letter: str) -> int:
    return next((axis for axis, pair in enumerate(_LETTERS) if letter in pair), -1)


def _to_ras(grid_affine: np.ndarray, shape: np.ndarray, size: np.ndarray, order: str) -> np.ndarray:
    """The affine from stored coordinates to RAS mm, as nibabel's where order and matrix differ."""
    to_voxels = np.diag([*(1 / size), 1.0])
    to_voxels[:3, 3] = -0.5
    matrix_order = _voxel_order(grid_affine)
    reorder = np.zeros((4, 4))
    reorder[3, 3] = 1
    for i, letter in enumerate(order):
        j = [_axis(other) for other in matrix_order].index(_axis(letter))
        same = matrix_order[j] == letter
        reorder[i, j], reorder[i, 3] = (1, 0) if same else (-1, shape[i] - 1)
    return grid_affine @ reorder @ to_voxels


def _named_runs(names: list[bytes], total: int, unnamed: str) -> Iterator[tuple[str, int, int]]:
    """The name, first value and width of each array. nibabel puts a width after a name's NUL."""
    first = 0
    for field in names:
        name, _, rest = field.partition(b"\0")
        width = int(rest) if rest.isdigit() else 1
        if name and 0 < width <= total - first:
            yield name.decode("latin-1"), first, width
            first += width
    if first < total:
        yield unnamed, first, total - first


class TrkReader(RecordReader):
    format = "trk"

    def __init__(self, file: Location, gzipped: bool) -> None:
        super().__init__(file)
        self.data, self.gzipped, self.offset = file, gzipped, _HEADER_BYTES
        with opened(file, gzipped) as stream:
            raw = stream.read(_HEADER_BYTES)
        if len(raw) < _HEADER_BYTES:
            raise damaged(file, "it ends inside its header")
        self.order = "<" if int.from_bytes(raw[-4:], "little") == _HEADER_BYTES else ">"
        header = np.frombuffer(raw, _header_type(self.order))[0]
        if header["size"] != _HEADER_BYTES or min(header["scalars"], header["properties"]) < 0:
            raise damaged(file, "its header is not a TrackVis header")
        if header["version"] not in (1, 2, 3):
            raise InputError(f"{file}: is TRK version {header['version']}. Save it as version 2.")
        self.per_point, self.per_line = 3 + int(header["scalars"]), int(header["properties"])
        self.scalar_names = header["scalar_names"].tolist()
        self.property_names = header["property_names"].tolist()
        self.claimed = int(header["count"]) or None

        size = header["voxel_size"].astype(float)
        if not (np.isfinite(size).all() and size.all()):
            raise InputError(
                f"{file}: its voxel size is {size.tolist()}, so its points cannot be placed. "
                "Save it again with the header of its image."
            )
        matrix = header["to_ras"].astype(float)
        if header["version"] == 1 or matrix[3, 3] == 0:
            matrix = np.diag([*size, 1.0])
            self.note(
                "it has no voxel-to-RAS matrix. Its points are in mm from the first voxel, and "
                "may not overlay the image."
            )
        if not is_affine(matrix):
            raise damaged(file, "its voxel-to-RAS matrix is not an invertible affine")
        order = header["voxel_order"].partition(b"\0")[0].decode("latin-1").strip().upper()
        if not order:
            order = "LPS"
            self.note("it has no voxel order. Assuming LPS, as TrackVis does.")
        if sorted(map(_axis, order)) != [0, 1, 2]:
            raise damaged(file, f"its voxel order {order!r} is not three anatomical directions")
        self.affine = _to_ras(matrix, header["shape"].astype(float), size, order)
        self.grid = Grid.checked(header["shape"], matrix)

    def _firsts(self, into: Columns) -> dict[Column, int]:
        """Where each column starts among a point's scalars, or among a streamline's properties."""
        firsts = {}
        for per_point, runs in (
            (True, _named_runs(self.scalar_names, self.per_point - 3, "scalars")),
            (False, _named_runs(self.property_names, self.per_line, "properties")),
        ):
            for name, first, width in runs:
                if column := into.add(Column(name, per_point, np.dtype("<f4"), width)):
                    firsts[column] = first
        return firsts

    def find_columns(self, into: Columns) -> None:
        self._firsts(into)

    def read_with(self, columns: Sequence[Column]) -> Iterator[BatchWithData]:
        firsts = self._firsts(Columns())
        for words, records in self._blocks():
            batch, values = self._batch(words, records), {}
            properties = records + 1 + batch.counts * self.per_point
            if any(column.per_point for column in columns):
                before = np.repeat(records + 1 - batch.starts * self.per_point, batch.counts)
                scalars = before + np.arange(len(batch.points)) * self.per_point + 3
            for column in columns:
                starts = (scalars if column.per_point else properties) + firsts[column]
                values[column] = words.view(np.float32)[starts[:, None] + np.arange(column.width)]
            yield BatchWithData(batch, values)


def _width_mark(column: Column) -> str:
    return f"\0{column.width}" if column.width > 1 else ""


def _sanitised(column: Column, name: str) -> str:
    return re.sub(r"[^\x20-\xff]", "_", name)[: _NAME_BYTES - len(_width_mark(column))]


class TrkWriter(Writer):
    title = "TRK"
    needs_grid = True

    @classmethod
    def places_for(cls, columns: Sequence[Column]) -> dict[Column, str]:
        scalars = [column for column in columns if column.per_point][:_NAMES]
        properties = [column for column in columns if not column.per_point][: _NAMES - 1]
        return free_names(scalars + properties, _sanitised)

    def begin(self) -> None:
        assert self.grid is not None
        self.header = np.zeros((), _header_type("<"))
        matrix = np.array(self.grid.affine, np.float32).astype(float)
        size = np.linalg.norm(matrix[:3, :3], axis=0).astype(np.float32).astype(float)
        order = _voxel_order(matrix)
        values = {"magic": MAGIC, "shape": self.grid.shape, "voxel_size": size, "to_ras": matrix}
        values |= {"voxel_order": order, "version": 2, "size": _HEADER_BYTES}
        for name, value in values.items():
            self.header[name] = value
        self.from_ras = np.linalg.inv(_to_ras(matrix, np.array(self.grid.shape), size, order))
        self.out.write(self.header.data)

    def _as_floats(self, column: Column, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            floats = values.astype(np.float32, copy=False)
        note = (
            f"TRK holds 32-bit floats, so the large whole numbers of {column.name!r} are rounded."
        )
        if values.dtype.kind in "iu" and note not in self.notes and (floats != values).any():
            self.notes.append(note)
        return floats

    def write(self, data: BatchWithData, labels: np.ndarray) -> None:
        moved = data.batch._replace(points=transformed(data.batch.points, self.from_ras))
        scalars: list[np.ndarray] = []
        properties = [labels.astype(np.float32)[:, None]]
        for column, values in data.values.items():
            (scalars if column.per_point else properties).append(self._as_floats(column, values))
        self.out.write(as_records(moved, np.hstack(properties), scalars).data)

    def _name_values(self) -> None:
        named = [(Column(LABEL, False, np.dtype("<f4"), 1), LABEL), *self.columns.items()]
        for per_point, total, names in (
            (True, "scalars", "scalar_names"),
            (False, "properties", "property_names"),
        ):
            of_this_kind = [
                (column, name) for column, name in named if column.per_point == per_point
            ]
            self.header[total] = sum(column.width for column, _ in of_this_kind)
            for place, (column, name) in enumerate(of_this_kind):
                self.header[names][place] = (name + _width_mark(column)).encode("latin-1")

    def finish(self) -> None:
        self.header["count"] = self.count
        if self.count:  # nibabel cannot load a property that has no values
            self._name_values()
        self.out.seek(0)
        self.out.write(self.header.data)
