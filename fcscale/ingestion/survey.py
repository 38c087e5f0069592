"""Summary statistics of ingested streamlines, and a check that their extent is a human brain's."""

from functools import partial
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.compute.engine import Engine
from fcscale.store import layout

_BRAIN_MM = 160  # an adult's white matter, front to back
_SMALLEST_BUNDLE_MM, _SMALLEST_BRAIN_MM, _LARGEST_BRAIN_MM = 25, 100, 320
_HUMAN_THRESHOLD_MM = 6  # FFClust's


def _survey_span(rows: layout.Rows, span: range) -> tuple[int, int, list[np.ndarray]]:
    """Return the count of NaN rows, the others' length in µm, and a box around the first chunk."""
    unusable, micrometres, boxes = 0, 0, []
    for lengths in map(rows.lengths.read_chunk, span):
        unusable += int(np.isnan(lengths).sum())
        micrometres += int(np.nansum(np.rint(lengths * np.float64(1000))))
    for lines, usable in rows.each(span[:1]):
        some = np.flatnonzero(usable)[:: len(lines) // 512 + 1]
        points = np.sort(lines[some, ::5].reshape(-1, 3), axis=0)
        if len(points):
            boxes.append(points[[len(points) // 200, -1 - len(points) // 200]])
    return unusable, micrometres, boxes


def survey(engine: Engine, rows: layout.Rows) -> tuple[int, dict[str, Any]]:
    """How many streamlines are unusable, and the attributes that describe the others."""
    surveys = engine.map("survey", partial(_survey_span, rows), engine.spans(rows.chunks, 8))
    unusable, micrometres = (sum(span[column] for span in surveys) for column in (0, 1))
    boxes = [box for span in surveys for box in span[2]]
    return unusable, {
        "mean_length_mm": round(micrometres / 1000 / max(len(rows) - unusable, 1), 3),
        "box_mm": [np.min(boxes, (0, 1)).tolist(), np.max(boxes, (0, 1)).tolist()]
        if boxes
        else None,
    }


def _is_human_sized(sides: np.ndarray, streamlines: int) -> bool:
    """Whether a box is of human size. What does not look like a whole brain may be smaller."""
    extent = sides.max()
    like_a_brain = streamlines >= 1000 and sides.min() > 0.4 * extent
    smallest = _SMALLEST_BRAIN_MM if like_a_brain else _SMALLEST_BUNDLE_MM
    return bool(smallest <= extent <= _LARGEST_BRAIN_MM)


def extent_warning(
    source: object,
    attributes: dict[str, Any],
    threshold: float | None,
    human_mm: float = _HUMAN_THRESHOLD_MM,
) -> str | None:
    """A warning if the streamlines are far from the size of a human brain, which defaults suit.

    `human_mm` is the threshold for a human. Nothing is said if `threshold` is scaled to suit.
    """
    if not attributes["box_mm"]:
        return None
    sides = np.ptp(attributes["box_mm"], axis=0)
    extent = sides.max()
    if extent == 0 or _is_human_sized(sides, attributes["streamlines"]):
        return None
    suited = max(float(f"{human_mm * extent / _BRAIN_MM:.2g}"), limits.SHORTEST_MM)
    if threshold and 0.6 * suited <= threshold <= 1.7 * suited:
        return None
    return (
        f"{source}: its extent is {extent:.3g} mm, and a human brain's is about {_BRAIN_MM}. If it "
        f"is another species' brain, or is not in millimetres, try --threshold {suited:g}."
    )
