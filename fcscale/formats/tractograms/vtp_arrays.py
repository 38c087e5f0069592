"""The encodings of one array in a VTK XML file, decoded a block at a time."""

import binascii
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.streams import check_expansion, damaged
from fcscale.formats.tractograms.base import BLOCK_BYTES
from fcscale.formats.tractograms.polydata import numbers_in
from fcscale.places.location import Location

_LARGEST_BLOCK_BYTES = 1 << 30  # VTK writes blocks of 32 KiB; some writers make an array one block
_MOST_BLOCKS = 1 << 24
NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


@dataclass
class XmlArray:
    attributes: dict[str, str]
    text_at: int | None = None  # where its inline content starts in the file


def _unlz4(data: bytes, size: int) -> bytes:
    from numcodecs import LZ4

    try:
        return bytes(LZ4().decode(min(size, 255 * len(data)).to_bytes(4, "little") + data))
    except RuntimeError as error:
        raise zlib.error(error) from error


_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, size: zlib.decompressobj().decompress(data, size + 1),
    "vtkLZMADataCompressor": lambda data, size: lzma.LZMADecompressor().decompress(data, size + 1),
    "vtkLZ4DataCompressor": _unlz4,
}


def _text_blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """The text up to the next tag."""
    while block := stream.read(BLOCK_BYTES // 16):
        text, tag, _ = block.partition(b"<")
        yield text
        if tag:
            return


class _Base64:
    """Decodes only as far as it is asked to. Padding may come in the middle, after a header."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.blocks = _text_blocks(stream)
        self.text, self.data = b"", bytearray()

    def read(self, size: int) -> bytes:
        while len(self.data) < size and (block := next(self.blocks, None)) is not None:
            self.text += b"".join(block.split())
            whole = len(self.text) // 4 * 4
            for run in re.findall(rb"[^=]+=*", self.text[:whole]):
                self.data += binascii.a2b_base64(run)
            self.text = self.text[whole:]
        taken = bytes(self.data[:size])
        del self.data[:size]
        return taken


class ArrayDecoder:
    def __init__(
        self,
        file: Location,
        stream: IO[bytes],
        settings: dict[str, str],
        appended_at: int | None,
        appended_raw: bool,
    ) -> None:
        self.file, self.stream = file, stream
        self.appended_at, self.appended_raw = appended_at, appended_raw
        self.order = ">" if settings.get("byte_order") == "BigEndian" else "<"
        self.size_type = self.dtype(settings.get("header_type", "UInt32"))
        self.compressor = settings.get("compressor", "")
        if self.compressor and self.compressor not in _DECOMPRESSORS:
            raise InputError(f"{file}: is compressed by {self.compressor}. Save it with zlib.")

    def dtype(self, name: str) -> np.dtype:
        if name != "String" and not NUMBERS.fullmatch(name):
            raise damaged(self.file, f"it has an array of type {name[:40]!r}")
        return np.dtype("uint8" if name == "String" else name.lower()).newbyteorder(self.order)  # type: ignore[arg-type]

    def blocks(self, array: XmlArray) -> Iterator[np.ndarray]:
        dtype = self.dtype(array.attributes["type"])
        form = array.attributes.get("format", "ascii")
        if form == "appended":
            if self.appended_at is None or int(array.attributes["offset"]) < 0:
                raise damaged(self.file, "its appended data are missing")
            self.stream.seek(self.appended_at + int(array.attributes["offset"]))
        elif array.text_at is None:
            return
        else:
            self.stream.seek(array.text_at)
        if form == "ascii":
            yield from self._numbers(dtype)
            return
        raw = form == "appended" and self.appended_raw
        carried = b""
        for block in self._bytes(self.stream.read if raw else _Base64(self.stream).read):
            carried += block
            whole = len(carried) - len(carried) % dtype.itemsize
            yield np.frombuffer(carried[:whole], dtype)
            carried = carried[whole:]

    def _numbers(self, dtype: np.dtype) -> Iterator[np.ndarray]:
        carried = b""
        for text in _text_blocks(self.stream):
            words = (carried + text).split()
            cut = words and not text[-1:].isspace() and len(words[-1]) < 64
            carried = words.pop() if cut else b""
            if words:
                yield numbers_in(self.file, words, dtype)
        yield numbers_in(self.file, carried.split(), dtype)

    def _bytes(self, read: Callable[[int], bytes]) -> Iterator[bytes]:
        def exactly(size: int) -> Iterator[bytes]:
            while size:
                if not (block := read(min(size, BLOCK_BYTES))):
                    raise damaged(self.file, "it ends inside an array")
                size -= len(block)
                yield block

        def sizes(count: int) -> list[int]:
            data = b"".join(exactly(count * self.size_type.itemsize))
            return np.frombuffer(data, self.size_type).tolist()

        if not self.compressor:
            yield from exactly(sizes(1)[0])
            return
        count, full, last = sizes(3)
        if count > _MOST_BLOCKS or max(full, last) > _LARGEST_BLOCK_BYTES:
            raise damaged(self.file, f"an array claims {count:,} blocks of {full:,} bytes")
        packed_sizes = sizes(count)
        check_expansion(
            self.file, min(sum(packed_sizes), self.file.size()), full * (count - 1) + (last or full)
        )
        for number, packed in enumerate(packed_sizes):
            size = last if last and number == count - 1 else full
            block = _DECOMPRESSORS[self.compressor](b"".join(exactly(packed)), size)
            if len(block) != size:
                raise damaged(self.file, "a compressed block is not of the size that it claims")
            yield block
