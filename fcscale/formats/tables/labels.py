"""A number per streamline, as a NumPy file or as MRtrix's text."""

from collections.abc import Iterable

import numpy as np

from fcscale.places.location import Location

LABEL_ENDINGS = ("npy", "txt")
_LINES_AT_A_TIME = 1 << 16


def _is_numpy(file: Location) -> bool:
    return file.name.lower().endswith(".npy")


def write_numbers(file: Location, dtype: str, count: int, blocks: Iterable[np.ndarray]) -> None:
    """Text has a number to a line, with as many digits as give it back exactly."""
    with file.writing() as stream:
        if _is_numpy(file):
            header = {"descr": dtype, "fortran_order": False, "shape": (count,)}
            np.lib.format.write_array_header_1_0(stream, header)
            for block in blocks:
                stream.write(block.astype(dtype).data)
            return
        for block in blocks:
            for begin in range(0, len(block), _LINES_AT_A_TIME):
                numbers = block[begin : begin + _LINES_AT_A_TIME].tolist()
                stream.write("".join([f"{number}\n" for number in numbers]).encode())


def write_labels(file: Location, count: int, blocks: Iterable[np.ndarray]) -> None:
    """Write labels: in .npy from 0 with noise as -1, and in .txt from 1 with noise as 0."""
    first = 0 if _is_numpy(file) else 1
    write_numbers(file, "<i4", count, (block + first for block in blocks))
