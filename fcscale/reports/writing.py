"""`report`: one HTML file that needs nothing else."""

from typing import Any

import jinja2

from fcscale import progress
from fcscale.cohorts import record
from fcscale.cohorts.building import atlas as build_atlas
from fcscale.compute.engine import Engine
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.files import new_file
from fcscale.location import Location, PathLike
from fcscale.progress import log
from fcscale.reports import scene, subjects
from fcscale.reports.charts import histogram
from fcscale.reports.wording import methods
from fcscale.store import layout
from fcscale.store.reading import WITH_CENTROIDS, Contents

_CHARTS = {
    scene.SUBJECTS: ("Subjects that share a bundle", "whole"),
    scene.SIZE: ("Size, streamlines", "log"),
    scene.DIAMETER: ("Within: diameter, mm", "linear"),
    scene.SPREAD: ("Within: to the centroid, mean mm", "linear"),
    scene.SAMPLE_SPREAD: ("Within: sample to centroid, mean mm", "linear"),
    scene.SEPARATION: ("Between: to the nearest centroid, mm", "linear"),
}
_SOURCES_SHOWN = 20


def _result(engine: Engine, store: Contents) -> dict[str, Any]:
    shown = scene.scene_of(engine, store)
    charts = [
        histogram(title, shown.figures[name], scale)
        for name, (title, scale) in _CHARTS.items()
        if name in shown.figures
    ]
    paths = [source["path"] for source in store.attrs.get("sources", [])[:_SOURCES_SHOWN]]
    return {
        "store": store.attrs,
        "noun": "cluster" if store.kind == layout.CLUSTERS else "bundle",
        "sources": [Location.of(path).name for path in paths if path],
        "scene": scene.encoded(shown, store.attrs.get("names")),
        "hidden": max(len(shown.labels) - scene.MOST_CENTROIDS, 0),
        "sampled": scene.SAMPLED_CLUSTERS,
        "charts": [chart for chart in charts if chart],
    }


def _people(atlas: Contents | None, rows: list[record.Row] | None) -> dict[str, Any]:
    stores = subjects.stores_of(atlas) if atlas else {}
    if rows is None and atlas:
        rows = subjects.rows_of(atlas, stores)
    first = [store.attrs for store in stores.values()][:1]
    return {
        "subjects": subjects.with_shares(rows or [], atlas),
        "each": first[0] if first else None,
        "methods": atlas and methods(*first, atlas.attrs),
    }


def _cohort_atlas(
    folder: Location, rows: list[record.Row], resources: Resources
) -> tuple[PathLike | Location | None, str]:
    """The atlas to show, and a sentence on where it is from."""
    done = [row for row in rows if row["status"] == record.DONE]
    if not done:
        return None, "No subject is done, so there are no bundles to show."
    if found := subjects.atlas_of(folder, done):
        return found.place, f"The shared bundles are those of {found.place.name}."
    log.info(
        f"{folder}: has no atlas in it or beside it. Finding shared bundles with the default options."
    )
    # On this machine, since other workers do not see a temporary store.
    with progress.silenced():
        made = build_atlas(folder.address, device="cpu", memory_limit=resources.memory_limit)
    origin = (
        "The shared bundles were found for this page, with the default options of `fcscale atlas`."
    )
    return made, origin


def report(
    source: PathLike,
    output: PathLike,
    *,
    force: bool = False,
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> dict[str, Any]:
    """Write the page for a store, an atlas or a cohort's folder. Return its path and its size."""
    resources, place = (
        Resources.checked(scheduler, workers, memory_limit, "cpu"),
        Location.of(source),
    )
    rows = record.read_record(place) if record.is_cohort(place) else None
    store = Contents(place, *WITH_CENTROIDS) if rows is None else None
    file = new_file(output, force, [place] if store else [], ("html", "htm"))
    page: dict[str, Any] = {
        "title": place.name,
        "kind": store.kind if store else "cohort",
        "origin": None,
    }
    if rows is not None:
        atlas, page["origin"] = _cohort_atlas(place, rows, resources)  # keeps a temporary one alive
        store = None if atlas is None else Contents(atlas)
    if store and store.kind != layout.ATLAS:
        page |= {"subjects": None, "each": None, "methods": methods(store.attrs)}
    else:
        page |= _people(store, rows)
    if store:
        with started(resources, [place]) as engine:
            page |= _result(engine, store)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("fcscale.reports", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = (
        templates.get_template("report.html")
        .render({"store": None} | page)
        .encode("utf-8", "backslashreplace")
    )
    file.write(text)
    return {"output": str(file), "bytes": len(text)}
