"""`info`: what a tractogram, a store or a cohort's folder holds."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fcscale.location import Location, PathLike
from fcscale.progress import log
from fcscale.store.reading import Contents, looks_like_store


def describe_store(store: PathLike | Location) -> dict[str, Any]:
    contents = Contents(store)
    return {"path": str(contents.place)} | {
        key: value for key, value in contents.attrs.items() if key not in ("job", "recipe")
    }


def _describe_tractogram(file: Location, space: str | None) -> dict[str, Any]:
    from fcscale.formats.detection import open_tractogram
    from fcscale.kernels.resample import resample
    from fcscale.sources import checked_space

    reader = open_tractogram(file, checked_space(space))
    count = points = measured = 0
    total, shortest, longest = 0.0, np.inf, 0.0
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for batch in reader.read():
        lines, lengths = (
            np.empty((len(batch.counts), 5, 3), np.float32),
            np.empty(len(batch.counts), np.float32),
        )
        resample(*batch, lines, lengths)
        real = ~np.isnan(lengths)
        count, points, measured = (
            count + len(real),
            points + int(batch.counts.sum()),
            measured + int(real.sum()),
        )
        if real.any():
            total += lengths[real].sum(dtype=np.float64)
            shortest, longest = (
                min(shortest, lengths[real].min()),
                max(longest, lengths[real].max()),
            )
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


def info(path: PathLike, *, space: str | None = None) -> dict[str, Any]:
    """A store's attributes, a cohort's table, or a tractogram's figures, for which it is read whole."""
    place = Location.of(path)
    if looks_like_store(place):
        return describe_store(place)
    from fcscale.cohorts.record import described, is_cohort, read_record

    if is_cohort(place):
        return described(place, read_record(place))
    return _describe_tractogram(place, space)
