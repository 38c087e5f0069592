"""Text files as people save them: any common encoding, any line ending, comments and blank lines."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.streams import (
    damaged,
    head_of,
    opened,
    read_bytes,
)
from fcscale.formats.tractograms.base import BLOCK_BYTES, is_affine
from fcscale.places.location import Location

# Western Europe first, then Central Europe, Cyrillic, Greek, Turkish, China, Japan and Korea.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp936", "cp932", "cp949")
_NUMPY_MAGIC = b"\x93NUMPY"
_COMMENT = re.compile(r"(#|%|//).*")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_SEPARATORS = str.maketrans(dict.fromkeys(',;"\ufeff\x1a', " ") | {"\u2212": "-"})


def encoding_of(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[:512].count(0) > len(head[:512]) // 4:  # UTF-16 with no mark
        return "utf-16-le" if head[1:512:2].count(0) > head[0:512:2].count(0) else "utf-16-be"
    return "utf-8-sig"


def readings(file: Location, data: bytes) -> Iterator[tuple[str | None, str]]:
    """The text if it is Unicode. If not, each code page that can decode it, with that text."""
    encoding, read = encoding_of(data), False
    for page in (None, *_CODE_PAGES) if encoding == "utf-8-sig" else (None,):
        with suppress(UnicodeDecodeError):
            text, read = data.decode(page or encoding), True
            yield page, text
            if page is None:
                return
    if not read:
        raise InputError(f"{file}: is not text in a known encoding. Save it as UTF-8.")


def decode(file: Location, data: bytes) -> str:
    return next(readings(file, data))[1]


def _texts(file: Location) -> Iterator[str]:
    """The text without its comments, in blocks that do not cut a number in two."""
    head, gzipped = head_of(file, 512)
    with opened(file, gzipped) as stream:
        reader = io.TextIOWrapper(stream, encoding_of(head), errors="replace")
        carried = ""
        while block := reader.read(BLOCK_BYTES):
            text = carried + block
            line = text.rfind("\n") + 1
            if comment := _COMMENT.search(text, line):
                text, carried = text[: comment.start()], "#"
            else:
                cut = line or max(text.rfind(separator) for separator in " \t,;") + 1 or len(text)
                text, carried = text[:cut], text[cut:]
            yield _COMMENT.sub("", text)
        yield _COMMENT.sub("", carried)


def _text_numbers(file: Location) -> Iterator[np.ndarray]:
    line, count, pair = 1, 0, None
    for text in _texts(file):
        words = text.translate(_SEPARATORS).split()
        count += len(words)
        if "," in text and "." not in text:
            pair = pair or next(filter(_DECIMAL_COMMA.fullmatch, re.split(r'[\s;"]+', text)), None)
        if pair and count > 2:
            raise InputError(
                f"{file}: {pair!r} could be one number or two. Write decimals with a point."
            )
        try:
            values = np.array(words, np.float64)
        except ValueError:
            values = np.array([np.nan])
        if "_" in text or not np.isfinite(values).all():
            raise _not_a_number(file, text, line)
        line += text.count("\n")
        yield values


def _not_a_number(file: Location, text: str, first_line: int) -> InputError:
    for number, line in enumerate(text.split("\n"), first_line):
        for word in line.translate(_SEPARATORS).split():
            try:
                if "_" not in word and np.isfinite(float(word)):
                    continue
            except ValueError:
                pass
            return InputError(
                f"{file}: line {number:,} has {word[:40]!r}, which is not a finite number. "
                "Correct it, or start the line with # if it is a heading."
            )
    return InputError(f"{file}: is not a list of numbers. Give one number per streamline.")


def _numpy_numbers(file: Location, gzipped: bool, flat: bool) -> Iterator[np.ndarray]:
    with opened(file, gzipped) as stream:
        try:
            major = np.lib.format.read_magic(stream)[0]
            header = (
                np.lib.format.read_array_header_1_0
                if major == 1
                else np.lib.format.read_array_header_2_0
            )
            shape, by_columns, dtype = header(stream)
        except (ValueError, SyntaxError) as error:
            raise damaged(file, "its NumPy header cannot be read") from error
        if dtype.kind not in "iufb" or (
            (flat or by_columns) and sum(size != 1 for size in shape) > 1
        ):
            raise InputError(
                f"{file}: holds {dtype} of shape {shape}. Save a flat array of numbers."
            )
        while len(data := read_bytes(stream, BLOCK_BYTES)):
            if len(data) % dtype.itemsize:
                raise damaged(file, "it ends inside a number")
            values = data.view(dtype).astype(np.float64)
            if not np.isfinite(values).all():
                raise InputError(f"{file}: holds a value that is not a finite number. Correct it.")
            yield values


def numbers(file: Location, flat: bool = True) -> Iterator[np.ndarray]:
    """The numbers of a text or .npy file, as blocks of float64."""
    head, gzipped = head_of(file, 512)
    return (
        _numpy_numbers(file, gzipped, flat)
        if head.startswith(_NUMPY_MAGIC)
        else _text_numbers(file)
    )


def per_streamline(file: Location, what: str, count: int, step: int) -> Iterator[np.ndarray]:
    """One number for each of `count` streamlines, `step` at a time, or an error with both counts."""
    seen, held = 0, [np.empty(0)]
    given = 0
    for block in numbers(file):
        seen += len(block)
        if seen > count:
            continue
        held.append(block)
        if seen - given >= step:
            ready = np.concatenate(held)
            whole = len(ready) // step * step
            yield from np.split(ready[:whole], whole // step)
            held, given = [ready[whole:]], given + whole
    if seen != count:
        raise InputError(
            f"{file}: has {seen:,} {what}, but there are {count:,} streamlines. "
            "Give the file that was made for this tractogram."
        )
    if given < count:
        yield np.concatenate(held)


def read_affine(file: Location) -> np.ndarray:
    """A 4×4 matrix, row by row, whose last row may be left out."""
    values = np.empty(0)
    for block in numbers(file, flat=False):
        values = np.r_[values, block]
        if len(values) > 16:
            break
    if len(values) not in (12, 16):
        how_many = "over 16" if len(values) > 16 else len(values)
        raise InputError(f"{file}: has {how_many} numbers. A transform is 4 rows of 4.")
    matrix = np.r_[values, 0, 0, 0, 1][:16].reshape(4, 4)
    if not is_affine(matrix):
        raise InputError(
            f"{file}: is not an invertible affine whose last row is 0 0 0 1. Write it row by row."
        )
    return matrix
