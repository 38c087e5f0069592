"""DSI Studio's .tt.gz: a gzipped MATLAB v4 file, with tracks as steps of 1/32 voxel."""

import re
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import damaged, opened, read_bytes
from fcscale.formats.tables.text import decode
from fcscale.formats.tractograms.base import (
    BLOCK_BYTES,
    Batch,
    Grid,
    Reader,
    is_affine,
    whole_values,
)
from fcscale.kernels.clustering.tallies import run_bounds
from fcscale.kernels.streamlines.parsing import decode_tiny_tracks
from fcscale.kernels.streamlines.resample import transformed
from fcscale.places.location import Location

_TYPES = {0: "<f8", 10: "<f4", 20: "<i4", 30: "<i2", 40: "<u2", 50: "u1"}
_HEADING = struct.Struct("<5i")  # type, rows, columns, whether complex, length of the name
_STEPS_PER_VOXEL = 32


def is_matlab(head: bytes) -> bool:
    if len(head) < _HEADING.size:
        return False
    kind, rows, columns, imaginary, name = _HEADING.unpack_from(head)
    return kind // 10 * 10 in _TYPES and min(rows, columns) >= 0 == imaginary and 1 < name <= 256


class TinyTrackReader(Reader):
    format = "tt"

    def __init__(self, file: Location, gzipped: bool) -> None:
        super().__init__(file)
        self.gzipped = gzipped
        matrices: dict[str, np.ndarray] = {}
        self.matrices = set()
        for name, dtype, size, stream in self._matrices():
            self.matrices.add(name)
            if name in ("dimension", "voxel_size", "trans_to_mni") and size <= 128:
                matrices[name] = whole_values(read_bytes(stream, size), dtype).astype(float)
            if len(self.matrices) > limits.PARTS:
                raise damaged(file, "it has far too many matrices")
        if "track" not in self.matrices:
            raise InputError(
                f"{file}: is a MATLAB file with no tracks, such as DSI Studio's .fib.gz. "
                "Run tracking on it, and give the .tt.gz."
            )
        shape, voxel = matrices.get("dimension", np.ones(3)), matrices.get("voxel_size", np.ones(0))
        matrix = matrices.get("trans_to_mni", np.zeros(0))
        if matrix.size != 16 or not is_affine(matrix.reshape(4, 4)):
            if voxel.size != 3 or shape.size != 3:
                raise damaged(file, "it has neither trans_to_mni nor a voxel size")
            matrix = np.diag([*(voxel * [-1, -1, 1]), 1.0])
            matrix[:2, 3] = ((shape - 1) * voxel)[:2]
            self.note(
                "it has no trans_to_mni. Assuming LPS voxels, so it may not overlay the image."
            )
        self.grid = Grid.checked(shape, matrix)
        self.affine = matrix.reshape(4, 4) @ np.diag([1 / _STEPS_PER_VOXEL] * 3 + [1])

    def _matrices(self) -> Iterator[tuple[str, np.dtype, int, IO[bytes]]]:
        """Each matrix's name, type and bytes, with the stream at its data."""
        with opened(self.file, self.gzipped) as stream:
            while heading := stream.read(_HEADING.size):
                if not is_matlab(heading):
                    raise damaged(self.file, "a matrix has a broken heading")
                kind, rows, columns, _, name_bytes = _HEADING.unpack(heading)
                name = stream.read(name_bytes).partition(b"\0")[0].decode("latin-1")
                dtype = np.dtype(_TYPES[kind // 10 * 10])
                size = rows * columns * dtype.itemsize
                end = stream.tell() + size
                yield name, dtype, size, stream
                if stream.seek(min(end, 1 << 62)) != end:
                    raise damaged(self.file, f"it ends inside the matrix {name!r}")

    def _blocks(self, stream: IO[bytes], size: int) -> Iterator[np.ndarray]:
        for begin in range(0, size, BLOCK_BYTES):
            block = read_bytes(stream, min(BLOCK_BYTES, size - begin))
            if len(block) == 0:
                raise damaged(self.file, "it ends inside a matrix")
            yield block

    def read(self) -> Iterator[Batch]:
        for name, _, size, stream in self._matrices():
            if not re.fullmatch(r"track[0-9]*", name):
                continue
            carried, broken = np.empty(0, np.int8), False
            for block in self._blocks(stream, size):
                data = np.concatenate([carried, block.view(np.int8)])
                points, counts, used, broken = decode_tiny_tracks(data)
                carried = data[used:]
                if broken:
                    break
                yield Batch.packed(transformed(points, self.affine), counts)
            if broken or len(carried):
                raise damaged(self.file, "a track has a wrong number of coordinates")

    def groups(self, count: int) -> Iterator[tuple[str, np.ndarray]]:
        for name, dtype, size, stream in self._matrices() if "cluster" in self.matrices else ():
            if name != "cluster" or size == 0:
                continue
            if size != count * dtype.itemsize:
                self.note(f"its clusters do not fit its {count:,} streamlines. Leaving them out.")
                return
            clusters = np.concatenate(list(self._blocks(stream, size))).view(dtype).astype(np.int64)
            names = self._names()
            order = np.argsort(clusters, kind="stable")
            for rows in np.split(order, run_bounds(clusters[order])[1:-1]):
                number = int(clusters[rows[0]])
                yield (names[number] if 0 <= number < len(names) else f"cluster_{number}"), rows
            return

    def _names(self) -> list[str]:
        """DSI Studio lists the names of the clusters in a text file beside the tracks."""
        file = self.file.sibling(f"{self.file.name}.txt")
        text = decode(file, file.read_small()) if file.exists() else ""
        return [line.strip() for line in text.splitlines() if line.strip()]
