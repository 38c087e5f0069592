"""Rows of numbers as CSV. Python would take several seconds over one brain's profiles."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel

_DIGITS = 7  # as many as a float32 holds
_SMALLEST_PLAIN = -4  # the exponent, as in printf's %g
_WIDEST_CELL = 15  # a comma, and such as -1.234567e-38
_LOWEST_EXPONENT = -46
_POWERS = 10.0 ** np.arange(_LOWEST_EXPONENT, _DIGITS - _LOWEST_EXPONENT)
_ZERO, _COMMA, _MINUS, _PLUS, _POINT, _E, _RETURN, _NEWLINE = b"0,-+.e\r\n"
_TEN = np.uint32(10)


@inline
def _put_digits(out: np.ndarray, start: int, number: int, count: int) -> int:
    """Write a number's last `count` digits. Like every `_put`, return where the text ends."""
    rest = np.uint32(number)
    for place in range(count):
        out[np.uint64(start + count - 1 - place)] = _ZERO + rest % _TEN
        rest = np.uint32(rest // _TEN)
    return start + count


@inline
def _put_decimal(out: np.ndarray, start: int, digits: int, decimals: int) -> int:
    """Write `digits` / 10 ** `decimals`, with no zero at the end of its fraction."""
    width = max(_DIGITS, decimals + 1)
    end = _put_digits(out, start + 1, digits, width)
    for place in range(start, start + width - decimals):
        out[np.uint64(place)] = out[np.uint64(place + 1)]
    out[start + width - decimals] = _POINT
    while out[end - 1] == _ZERO:
        end -= 1
    return end - (out[end - 1] == _POINT)


@inline
def _digits(value: float) -> tuple[int, int]:
    """The significant digits of a positive number, and the decimal exponent of the first."""
    exponent = -1
    while value < _POWERS[exponent - _LOWEST_EXPONENT]:
        exponent -= 1
    while value >= _POWERS[exponent + 1 - _LOWEST_EXPONENT]:
        exponent += 1
    digits = int(np.rint(value * _POWERS[_DIGITS - 1 - exponent - _LOWEST_EXPONENT]))
    return (digits // 10, exponent + 1) if digits == 10**_DIGITS else (digits, exponent)


@kernel
def as_written(values: np.ndarray) -> np.ndarray:
    """The float64 that a reader gets from the cell of each of these float32."""
    read = np.empty(len(values))
    for place in range(len(values)):
        read[place] = value = np.float64(values[place])
        if np.isfinite(value) and value != 0:
            digits, exponent = _digits(abs(value))
            power = _POWERS[abs(_DIGITS - 1 - exponent) - _LOWEST_EXPONENT]
            read[place] = np.sign(value) * (
                digits / power if exponent < _DIGITS else digits * power
            )
    return read


@inline
def _put_number(out: np.ndarray, start: int, value: float) -> int:
    if value == 0:
        return _put_digits(out, start, 0, 1)
    if value < 0:
        out[start] = _MINUS
        start, value = start + 1, -value
    digits, exponent = _digits(value)
    if _SMALLEST_PLAIN <= exponent < _DIGITS:
        return _put_decimal(out, start, digits, _DIGITS - 1 - exponent)
    start = _put_decimal(out, start, digits, _DIGITS - 1)
    out[start], out[start + 1] = _E, _MINUS if exponent < 0 else _PLUS
    return _put_digits(out, start + 2, abs(exponent), 2)


@inline
def _put_text(out: np.ndarray, start: int, text: np.ndarray, begin: int, end: int) -> int:
    for place in range(end - begin):
        out[np.uint64(start + place)] = text[np.uint64(begin + place)]
    return start + end - begin


@kernel
def _rows(
    outer: np.ndarray,
    outer_bounds: np.ndarray,
    inner: np.ndarray,
    inner_bounds: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    columns, groups, rows = values.shape
    size = len(outer) * rows + len(inner) * groups + groups * rows * (columns * _WIDEST_CELL + 2)
    out, end = np.empty(size, np.uint8), 0
    for group in range(groups):
        for row in range(rows):
            end = _put_text(out, end, outer, outer_bounds[group], outer_bounds[group + 1])
            end = _put_text(out, end, inner, inner_bounds[row], inner_bounds[row + 1])
            for column in range(columns):
                out[end] = _COMMA
                end += 1
                if np.isfinite(values[column, group, row]):
                    end = _put_number(out, end, np.float64(values[column, group, row]))
            out[end], out[end + 1] = _RETURN, _NEWLINE
            end += 2
    return out[:end]


def _joined(texts: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    return np.frombuffer(b"".join(texts), np.uint8), bounds


def csv_rows(outer: list[bytes], inner: list[bytes], values: np.ndarray) -> memoryview:
    """Format a CSV line for each pair of `outer` and `inner`: both texts, then the columns.

    `values` is (columns, outer, inner). Cells are as `%.7g` gives them, and empty if not finite.
    """
    if values.shape[1:] != (len(outer), len(inner)):
        raise ValueError("there must be a value for each row")
    cells = np.require(values, np.float32, ["C", "A", "W"])
    return _rows(*_joined(outer), *_joined(inner), cells).data
