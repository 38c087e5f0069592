"""A finding's figure: the geometry that `page/finding.svg` draws.

An effect of age can give thousands of findings, so a figure must take milliseconds.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from fcscale.reports.findings.descriptions import (
    bundle_title,
    figures_text,
    place_text,
    statistic_name,
)
from fcscale.reports.findings.groups import MOST_GROUPS, ShownGroup, band, groups_of
from fcscale.statistics.analysis import Analysis
from fcscale.statistics.findings import ContrastTests, Finding
from fcscale.statistics.settings import ALPHA

# Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#999933")
_WIDTH, _LEFT, _RIGHT = 640, 76, 620
_LEGEND_TOP, _LEGEND_LINE, _LETTER = 68, 18, 7.2
_MAIN_HEIGHT, _GAP, _STRIP_HEIGHT, _FOOT = 230, 16, 70, 46
_MOST_DOTS = 1000  # of a group
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class Axis(NamedTuple):
    low: float
    high: float
    start: float  # where `low` is drawn
    end: float

    @classmethod
    def around(cls, values: np.ndarray, start: float, end: float) -> "Axis":
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        margin = (high - low) * 0.05 or abs(high) * 0.05 or 1
        return cls(low - margin, high + margin, start, end)

    def __call__(self, values: Any) -> Any:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.round(self.start + share * (self.end - self.start), 1)

    def ticks(self, most: int, least_step: float = 0) -> list[tuple[float, str]]:
        rough = max((self.high - self.low) / most, least_step)
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [
            (self(multiple * step), f"{multiple * step:.6g}".replace("-", "\u2212"))
            for multiple in steps
        ]


def _label(text: str, most: int) -> str:
    text = _NOT_IN_XML.sub(" ", text)
    return text if len(text) <= most else f"{text[: most // 2]}\u2026{text[1 - most // 2 :]}"


def _stretches(shown: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(shown, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a:g},{b:g}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _line(x: np.ndarray, y: np.ndarray) -> str:
    """A gap in the values is a gap in the line. `h0` makes a lone point visible."""
    return "".join(
        f"M{_points(x[stretch], y[stretch])}h0" for stretch in _stretches(np.isfinite(y))
    )


def _area(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> str:
    return "".join(
        f"M{_points(x[stretch], low[stretch])} {_points(x[stretch][::-1], high[stretch][::-1])}Z"
        for stretch in _stretches(np.isfinite(low))
    )


def _legend(groups: list[ShownGroup], values: list[np.ndarray]) -> list[dict[str, Any]]:
    entries, x, y = [], float(_LEFT), _LEGEND_TOP
    for group, members, colour in zip(groups, values, _COLOURS, strict=False):
        text = f"{_label(group.label, 60)} (n = {np.isfinite(members).any(axis=1).sum():,})"
        width = 34 + _LETTER * len(text)
        if x > _LEFT and x + width > _WIDTH:
            x, y = _LEFT, y + _LEGEND_LINE
        entries.append({"x": round(x), "y": y, "text": text, "colour": colour})
        x += width
    return entries


def _profiles(
    comparison: ContrastTests, bundle: int, values: list[np.ndarray], top: int
) -> dict[str, Any]:
    statistic = comparison.tests.statistic[bundle]
    listed = np.flatnonzero(comparison.data.listed[bundle])
    across = Axis(listed[0] - 0.5, listed[-1] + 0.5, _LEFT, _RIGHT)
    x, bottom = across(np.arange(len(statistic))), top + _MAIN_HEIGHT
    bands = [band(np.where(np.isnan(statistic), np.nan, members)) for members in values]
    up = Axis.around(np.array(bands), bottom, top)
    strip = Axis.around(np.r_[statistic, 0], bottom + _GAP + _STRIP_HEIGHT, bottom + _GAP)
    significant = _stretches(comparison.tests.p_corrected[bundle] < ALPHA)
    return {
        "up": up,
        "strip": strip,
        "x_ticks": across.ticks(10, least_step=1),
        "lines": [
            (colour, _line(x, up(interval.mean)), _area(x, up(interval.low), up(interval.high)))
            for interval, colour in zip(bands, _COLOURS, strict=False)
        ],
        "statistic": _line(x, strip(statistic)),
        "marks": [(across(run.start - 0.5), across(run.stop - 0.5)) for run in significant],
        "across": across,
        "base": strip.start,
    }


def _dots(values: list[np.ndarray], top: int) -> dict[str, Any]:
    bands = [band(members) for members in values]
    up = Axis.around(np.concatenate([*values, *np.array(bands)]), top + _MAIN_HEIGHT, top)
    across, columns = Axis(-0.5, len(values) - 0.5, _LEFT, _RIGHT), []
    for place, (members, interval, colour) in enumerate(zip(values, bands, _COLOURS, strict=False)):
        shown = np.sort(members[np.isfinite(members)])
        shown = shown[:: len(shown) // _MOST_DOTS + 1]
        spread = np.arange(len(shown)) * 0.618 % 1 - 0.5  # the golden ratio spreads them evenly
        dots = zip(across(place - 0.1 + 0.3 * spread).tolist(), up(shown).tolist(), strict=True)
        mean, low, high = (float(up(figure[0])) for figure in interval)
        x = float(across(place + 0.18))
        bar = f"M{x - 8:g},{mean}h16" if len(shown) else ""
        bar += f"M{x},{low}V{high}" if len(shown) > 1 else ""
        columns.append((colour, "".join(f"M{a},{b}h0" for a, b in dots), bar))
    return {"up": up, "columns": columns, "base": up.start}


def figure(analysis: Analysis, finding: Finding) -> dict[str, Any]:
    comparison, peak = analysis.comparison_of(finding), finding["peak_node"]
    data, groups = comparison.data, groups_of(comparison.design)
    bundle = data.tracts.index(finding["tractID"])
    measured = (
        data.means[:, [bundle]] if peak is None else np.asarray(data.profiles[:, [bundle]])[:, 0]
    )
    values = [group.by_person(measured) for group in groups[:MOST_GROUPS]]
    legend = _legend(groups, values)
    top = legend[-1]["y"] + 14
    drawn = _dots(values, top) if peak is None else _profiles(comparison, bundle, values, top)
    more = f"; the first {MOST_GROUPS} of {len(groups)} groups" if groups[MOST_GROUPS:] else ""
    return drawn | {
        "width": _WIDTH,
        "height": drawn["base"] + (16 if peak is None else _FOOT),
        "left": _LEFT,
        "right": _RIGHT,
        "title": f"{_label(bundle_title(finding['tractID']), 44)}{place_text(finding)}",
        "subtitle": f"{figures_text(analysis, finding)}. Means and 95% CI{more}",
        "measure": _label(data.measure, 30),
        "statistic_name": statistic_name(comparison.design),
        "legend": legend,
        "peak": peak,
    }
