"""The figures of a tractogram, from one pass over it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fcscale.places.location import Location
from fcscale.progress import log


def describe_tractogram(file: Location, space: str | None) -> dict[str, Any]:
    from fcscale.formats.tractograms.detection import open_tractogram
    from fcscale.ingestion.sources import checked_space
    from fcscale.kernels.streamlines.resample import resample

    reader = open_tractogram(file, checked_space(space))
    count = points = measured = 0
    total, shortest, longest = 0.0, np.inf, 0.0
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for batch in reader.read():
        lines = np.empty((len(batch.counts), 5, 3), np.float32)
        lengths = np.empty(len(batch.counts), np.float32)
        resample(*batch, lines, lengths)
        real = ~np.isnan(lengths)
        count = count + len(real)
        points = points + int(batch.counts.sum())
        measured = measured + int(real.sum())
        if real.any():
            total += lengths[real].sum(dtype=np.float64)
            shortest = min(shortest, lengths[real].min())
            longest = max(longest, lengths[real].max())
            axes = np.ascontiguousarray(lines[real].reshape(-1, 3).T)
            low, high = np.minimum(low, axes.min(axis=1)), np.maximum(high, axes.max(axis=1))
    names = [name for name, _ in reader.groups(count)]
    for note in reader.notes:
        log.warning(note)
    figures = {"min": shortest, "mean": total / max(measured, 1), "max": longest}
    return {
        "path": str(file),
        "kind": "tractogram",
        "format": reader.format,
        "streamlines": count,
        "unusable": count - measured,
        "points": points,
        "length_mm": {key: float(value) for key, value in figures.items()} if measured else None,
        "box_mm": [low.tolist(), high.tolist()] if measured else None,
        "grid": reader.grid and asdict(reader.grid),
        "group_names": names,
        "warnings": reader.notes,
    }
