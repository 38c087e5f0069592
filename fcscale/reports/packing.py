"""Arrays as text for the page. `page/data.js` unpacks them."""

import base64
from typing import Any

import numpy as np

_LONGEST_STEP = 126  # so that a step between two rounded points fits a signed byte
_LONGEST_TEXT = 1000
_LINES_IN_CACHE = 1024


def packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _starts_and_steps(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lines = np.nan_to_num(lines)
    units = np.maximum(abs(np.diff(lines, axis=1)).max(axis=(1, 2)) / _LONGEST_STEP, 1e-9)
    offsets = np.rint((lines - lines[:, :1]) / units[:, None, None])
    return np.c_[lines[:, 0], units], np.diff(offsets, axis=1).astype("i1")


def packed_lines(lines: np.ndarray) -> dict[str, str]:
    """Pack each streamline as a first point, a unit and byte steps. A point errs by 0.4% of a step."""
    blocks = np.array_split(lines, len(lines) // _LINES_IN_CACHE + 1)
    starts, steps = map(np.concatenate, zip(*map(_starts_and_steps, blocks), strict=True))
    return {"starts": packed(starts, "<f4"), "steps": packed(steps, "i1")}


def packed_rows(values: np.ndarray, width: int) -> dict[str, Any]:
    """Pack (rows, n) values as codes of `width` bytes over each row's range. Code 0 is NaN."""
    values = np.where(np.isfinite(values), values, np.nan).astype(np.float64)
    low = np.nan_to_num(np.fmin.reduce(values, axis=1, initial=np.nan))
    high = np.nan_to_num(np.fmax.reduce(values, axis=1, initial=np.nan))
    step = (high - low) / (256**width - 2)
    codes = 1 + np.rint((values - low[:, None]) / np.where(step > 0, step, 1)[:, None])
    return {
        "width": width,
        "length": values.shape[1],
        "low": packed(low, "<f4"),
        "step": packed(step, "<f4"),
        "codes": packed(np.nan_to_num(codes), f"<u{width}"),
    }


def clipped(text: str) -> str:
    """Users' text, cut in the middle if it is very long."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}…{text[-half:]}"
