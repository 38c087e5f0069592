"""Results as text for people."""

from collections.abc import Iterable, Sequence
from typing import Any

from fcscale_cli.application import Result


def _text(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return str(value)


def table(rows: Iterable[Sequence[Any]]) -> str:
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def figures(result: Result) -> str:
    return table(result.items())


def _headline(result: Result) -> str:
    streamlines = f"{result['streamlines']:,} streamlines"
    if result["kind"] == "streamlines":
        return streamlines
    kept = f"{result['kept']:.1%} of {streamlines}"
    if result["kind"] == "atlas":
        return (
            f"{result['clusters']:,} bundles from {len(result['subjects']):,} subjects, with {kept}"
        )
    if result["kind"] == "segmentation":
        return f"{kept} named, from {result['clusters']:,} bundles"
    return f"{result['clusters']:,} clusters, with {kept} kept"


def _placement(result: Result) -> str:
    placed = result["subjects"] if result["kind"] == "atlas" else [result]
    distances = [entry.get("placement", {}).get("distance_mm") for entry in placed]
    if not (known := [distance for distance in distances if distance is not None]):
        return ""
    if result["kind"] == "atlas":
        return f" They lie {min(known):.1f} to {max(known):.1f} mm from each other."
    target = "its cohort" if result["parameters"].get("segmented") else "the atlas"
    return f" It lies {known[0]:.1f} mm from {target}."


def store(result: Result) -> str:
    timings = result["timings"]
    steps = [
        (name, f"{seconds:.2f} s" + " (resumed)" * (name in result["resumed"]))
        for name, seconds in timings.items()
    ]
    where = (
        f"on the {result['device'].upper()}, {result['scheduler']}, workers: {result['workers']}"
    )
    total = ("total", f"{sum(timings.values()):.2f} s, {where}")
    return f"{result['path']}: {_headline(result)}.{_placement(result)}\n{table([*steps, total])}"
