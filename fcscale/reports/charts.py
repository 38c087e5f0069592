"""Histograms, as bars and ticks placed from 0 to 1 for the page to draw."""

from itertools import pairwise
from typing import Any

import numpy as np

_BINS = 30
_LETTER = 8.5 / 300  # the widest that a digit is drawn, as a share of the axis


def _edges(values: np.ndarray, scale: str) -> tuple[np.ndarray, list[float]]:
    """The bins' edges, and the values of the ticks."""
    top = max(float(values.max()), 1e-3)
    if scale == "log":
        edges = np.unique(np.floor(np.geomspace(max(values.min(), 1), top + 1, _BINS + 1) + 1e-9))
        return edges, [
            t for power in range(10) for t in (10**power, 3 * 10**power) if edges[0] <= t <= top
        ]
    power = 10 ** np.floor(np.log10(top / 6))
    step = next(power * factor for factor in (1, 2, 5, 10) if top / (power * factor) <= 6)
    if scale == "whole":
        width, step = np.ceil(top / (2 * _BINS)), max(step, 1)
        return np.arange(0.5, top + width + 0.5, width), np.arange(step, top + 0.5, step).tolist()
    return np.linspace(0, top, _BINS + 1), np.arange(0, top, step).tolist()


def _short(value: float) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:.3g}{letter}"
    return f"{value:.3g}"


def _crowded(ticks: list[tuple[float, str]]) -> bool:
    """Whether two labels would be less than a letter apart."""
    return any(
        right - left < _LETTER * ((len(a) + len(b)) / 2 + 1)
        for (left, a), (right, b) in pairwise(ticks)
    )


def _legible(ticks: list[tuple[float, str]]) -> list[tuple[float, str]]:
    while _crowded(ticks):
        ticks = ticks[ticks[0][1].startswith("3") :: 2]  # on a log axis, the powers of ten stay
    return ticks


def histogram(title: str, values: np.ndarray, scale: str = "linear") -> dict[str, Any] | None:
    """Bars and ticks on a "linear", "log" or "whole" scale, or None without finite values."""
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return None
    edges, ticks = _edges(values, scale)
    counts = np.histogram(values, edges)[0]
    warp = np.log if scale == "log" else np.asarray

    def place(value: float) -> float:
        return round(float((warp(value) - warp(edges[0])) / (warp(edges[-1]) - warp(edges[0]))), 4)

    def span(low: float, high: float) -> str:
        if scale == "linear":
            return f"{low:.3g} to {high:.3g}"
        first, last = int(np.ceil(low)), int(np.ceil(high)) - 1
        return f"{first:,}" if first == last else f"{first:,} to {last:,}"

    return {
        "title": title,
        "median": f"{np.median(values):,.1f}".removesuffix(".0"),
        "most": _short(counts.max()),
        "ticks": _legible([(place(tick), _short(tick)) for tick in ticks]),
        "bars": [
            (
                place(low),
                place(high),
                round(count / counts.max(), 4),
                f"{span(low, high)}: {count:,}",
            )
            for low, high, count in zip(edges, edges[1:], counts.tolist(), strict=False)
            if count
        ],
    }
