"""BrainVISA's bundles: a header that looks like Python, and the points in a file beside it."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import damaged
from fcscale.formats.tables.text import decode
from fcscale.formats.tractograms.attached_data import BatchWithData
from fcscale.formats.tractograms.base import BLOCK_BYTES, Batch, Mapper, too_long
from fcscale.formats.tractograms.records import RecordReader, as_records
from fcscale.formats.tractograms.writing import Writer
from fcscale.places.location import Location

MAGIC = re.compile(rb"(\xef\xbb\xbf)?\s*attributes\s*=")
_TOKEN = re.compile(r"""#.*|u?'(?:[^'\\\n]|\\.)*'|u?"(?:[^"\\\n]|\\.)*"|[-+\w.]+|\S""")
_LITERAL = re.compile(r"""u?['"].+|[-+]?[0-9.][-+0-9.eL]*|True|False|None|[][(){},:]""")


def _header(file: Location) -> dict[str, Any]:
    """The flat values and lists of the header. It is split into tokens, and never run."""
    fields: dict[str, Any] = {}
    depth, key, previous = 0, "", ""
    tokens = (token[0] for token in _TOKEN.finditer(decode(file, file.read_small())))
    for token in islice(
        (token for token in tokens if token[0] != "#"), 2, None
    ):  # past "attributes ="
        if not _LITERAL.fullmatch(token) or (depth == 0 and (token != "{" or previous)):
            raise InputError(
                f"{file}: its header holds {token[:40]!r}, which is not a plain value. Remove it."
            )
        if token in "{[(":
            depth += 1
            if depth == 2:
                fields[key] = []
        elif token in "}])":
            depth -= 1
        elif token == ":" and depth == 1:
            key = str(_value(previous))
        elif depth == 1 and previous == ":":
            fields[key] = _value(token)
        elif depth == 2 and token not in ",:":
            fields[key].append(_value(token))
        previous = token
    if depth != 0 or not fields:
        raise damaged(file, "its header is not a complete list of attributes")
    return fields


def _value(token: str) -> int | str:
    if len(token) > 1 and token[-1] in "'\"":
        return re.sub(r"\\([\\'\"])", r"\1", token.removeprefix("u")[1:-1])
    return int(token.rstrip("L")) if re.fullmatch(r"[-+]?[0-9]{1,18}L?", token) else token


def data_file(header: Location, pattern: str = "*.bundlesdata") -> Location:
    """The data are always looked for beside the header, whatever folder the header names."""
    stem = header.name.rpartition(".")[0] or header.name
    return header.sibling(re.split(r"[/\\]", pattern)[-1].replace("*", stem))


class BundlesReader(RecordReader):
    format = "bundles"

    def __init__(self, file: Location) -> None:
        super().__init__(file)
        fields = _header(file)
        if fields.get("space_dimension", 3) != 3:
            raise InputError(f"{file}: its points are not in 3D. Give a tractogram.")
        self.data = data_file(file, str(fields.get("data_file_name", "*.bundlesdata")))
        if not self.data.exists() or self.data.is_dir():
            raise InputError(
                f"{file}: its data file {self.data} is missing. Put it beside the header."
            )
        self.binary = fields.get("binary", 1) not in (0, "False")
        self.order = ">" if fields.get("byte_order") == "ABCD" else "<"
        claimed = fields.get("curves_count", fields.get("fibers_count"))
        self.claimed = claimed if isinstance(claimed, int) else None
        listed = fields.get("bundles", [])
        if (
            not isinstance(listed, list)
            or len(listed) % 2
            or any(not isinstance(first, int) for first in listed[1::2])
        ):
            raise damaged(file, "its list of bundles is not names and first streamlines in turn")
        self.names, self.firsts = [str(name) for name in listed[::2]], listed[1::2]
        if self.binary and not self._walks():
            # Older BrainVISA wrote 64-bit coordinates, and the header does not say which.
            self.doubles, self.per_point = True, 6
            if not self._walks():
                self.doubles, self.per_point = False, 3

    def _walks(self) -> bool:
        """Whether the first records make sense at the present width of a coordinate."""
        size, offset, empty = self.data.size(), 0, 0
        with self.data.open() as stream:
            for record in range(64):
                if offset == size:
                    return not empty or self.claimed in (None, record)
                stream.seek(offset)
                count = int.from_bytes(stream.read(4), "little" if self.order == "<" else "big")
                empty += count == 0
                offset += 4 + 4 * self.per_point * count
                if count > limits.POINTS_PER_STREAMLINE or offset > size:
                    return False
        return True

    def files(self) -> list[Location]:
        return [self.file, self.data]

    def index(self, run: Mapper) -> np.ndarray | None:
        return super().index(run) if self.binary else None

    def read(self) -> Iterator[Batch]:
        return super().read() if self.binary else self._read_text()

    def _read_text(self) -> Iterator[Batch]:
        """One streamline to a line, as "x y z, x y z, ..."."""
        longest = 64 * limits.POINTS_PER_STREAMLINE
        count = held = 0
        lines: list[np.ndarray] = []
        with self.data.open() as stream:
            while line := stream.readline(longest):
                if len(line) == longest:
                    raise too_long(self.data)
                try:
                    words = line.translate(bytes.maketrans(b",()", b"   ")).split()
                    lines.append(np.array(words, np.float32).reshape(-1, 3))
                except ValueError as error:
                    raise damaged(
                        self.data, f"line {count + 1:,} is not a list of points"
                    ) from error
                count, held = count + 1, held + len(line)
                if not words and self.claimed is not None and count > self.claimed:
                    count -= 1  # a blank line at the end is no streamline
                    lines.pop()
                if held > BLOCK_BYTES and lines:
                    yield Batch.packed(np.concatenate(lines), np.array([len(x) for x in lines]))
                    lines, held = [], 0
        if lines:
            yield Batch.packed(np.concatenate(lines), np.array([len(x) for x in lines]))
        self.check_count(self.claimed, count)

    def groups(self, count: int) -> Iterator[tuple[str, np.ndarray]]:
        bounds = [*self.firsts, count]
        if bounds != sorted(bounds) or bounds[0] < 0:
            self.note(f"its bundles do not fit its {count:,} streamlines. Leaving their names out.")
            return
        for name, first, after in zip(self.names, bounds, bounds[1:], strict=False):
            yield name, np.arange(first, after)


class BundlesWriter(Writer):
    """A bundle is a run of consecutive streamlines, so each run of one label becomes one."""

    title = "BrainVISA's bundles"

    def begin(self) -> None:
        self.data = self.stack.enter_context(data_file(self.file).writing())
        self.out.write(b"attributes = {\n    'binary' : 1,\n    'bundles' : [")
        self.label: int | None = None

    def write(self, data: BatchWithData, labels: np.ndarray) -> None:
        self.data.write(as_records(data.batch).data)
        for row in np.flatnonzero(np.diff(labels, prepend=-2)).tolist():
            if labels[row] != self.label:
                comma, self.label = ", " * (self.label is not None), int(labels[row])
                name = "noise" if self.label < 0 else (self.names or {}).get(self.label, self.label)
                self.out.write(f"{comma}{str(name)!r}, {self.count + row}".encode())

    def finish(self) -> None:
        self.out.write(
            f"],\n    'byte_order' : 'DCBA',\n    'curves_count' : {self.count},\n"
            "    'data_file_name' : '*.bundlesdata',\n    'format' : 'bundles_1.0',\n"
            "    'space_dimension' : 3\n  }\n".encode()
        )
