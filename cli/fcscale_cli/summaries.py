"""Results as text for people."""

import shlex
from collections.abc import Iterable, Sequence
from typing import Any

from fcscale_cli.application import Result

_NAMES_SHOWN = 8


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


def _table(rows: Iterable[Sequence[Any]]) -> str:
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def figures(result: Result) -> str:
    return _table(result.items())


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
    return f"{result['path']}: {_headline(result)}.\n{_table([*steps, total])}"


def _store_in_full(result: Result) -> str:
    rows: list[tuple[str, Any]] = [
        (f"--{name.replace('_', '-')}", value)
        for name, value in result["parameters"].items()
        if value is not None
    ]
    rows += result.get("findings", {}).items()
    for source in result.get("sources", []):
        rows.append(
            (
                "source",
                f"{source['path'] or 'memory'}, {source['stop'] - source['start']:,} streamlines",
            )
        )
    subjects = [subject["name"] for subject in result.get("subjects", [])]
    for name, values in (
        ("subjects", subjects),
        ("bundles", result.get("names")),
        ("groups", result.get("group_names")),
    ):
        if values:
            rows.append((name, _some(values)))
    if result.get("weights"):
        rows.append(("weights", result["weights"]))
    rows += [("warning", warning) for warning in result["warnings"]]
    rows.append(
        (
            "written by",
            f"fcscale {result['versions']['fcscale']}, format {result['format_version']}",
        )
    )
    return f"{store(result)}\n\n{_table(rows)}"


def _tractogram(result: Result) -> str:
    rows = [("points", result["points"])]
    if result["length_mm"]:
        low, high = result["box_mm"]
        rows.append(
            ("length, mm", "{min:.1f} to {max:.1f}, mean {mean:.1f}".format(**result["length_mm"]))
        )
        rows += [
            (f"{axis}, RAS mm", f"{a:.1f} to {b:.1f}")
            for axis, a, b in zip("xyz", low, high, strict=True)
        ]
    if result["unusable"]:
        rows.append(("unusable", result["unusable"]))
    if result["group_names"]:
        rows.append(("groups", _some(result["group_names"])))
    return f"{result['path']}: {result['format']}, {result['streamlines']:,} streamlines.\n{_table(rows)}"


def info(result: Result) -> str:
    return {"tractogram": _tractogram, "cohort": cohort}.get(result["kind"], _store_in_full)(result)


def cohort(result: Result) -> str:
    subjects = result["subjects"]
    if result.get("dry_run"):
        rows = [(subject["subject"], subject["status"], subject["path"]) for subject in subjects]
        return f"{len(subjects):,} subjects:\n{_table(rows)}"
    columns = ("subject", "status", "streamlines", "clusters", "kept")
    rows = [
        (*(subject.get(name) for name in columns), subject["error"] or subject["flags"])
        for subject in subjects
    ]
    counts = f"{len(subjects) - result['failed']:,} subjects done, {result['failed']:,} failed"
    if result.get("unchanged"):
        counts += f"; {result['unchanged']:,} were done before"
    return f"{_table([(*columns, 'note'), *rows])}\n{result['path']}: {counts}."


def export(result: Result) -> str:
    written = [(name, value) for name, value in result.items() if name != "clusters"]
    return f"Exported {result['clusters']:,} clusters:\n{_table(written)}"


def elbow(result: Result) -> str:
    header = ("K", *(f"point {point}" for point in result["points"]))
    table = _table([header, *zip(result["k"], *result["inertia"], strict=True)])
    return f"Inertia, mm²:\n{table}\nSuggested: --k {','.join(map(str, result['suggested_k']))}"


def simulate(result: Result) -> str:
    made = "{output}: {streamlines:,} streamlines in {bundles:,} bundles. True labels: {truth}"
    return made.format(**result)


def report(result: Result) -> str:
    return f"{result['output']}: {result['bytes'] / 1e6:.1f} MB. Open it in a browser."


def demo(result: Result) -> str:
    path, truth = shlex.quote(result["store"]["path"]), shlex.quote(result["simulated"]["truth"])
    return f"""{simulate(result["simulated"])}
{store(result["store"])}

Open {result["report"]} in a browser. Then try:
  fcscale evaluate {path} --truth {truth}
  fcscale export {path} --centroids centroids.tck --table clusters.csv
  fcscale cluster YOUR.tck -o yours.zarr"""
