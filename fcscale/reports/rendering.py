"""Rendering a result as the text of its page."""

from typing import Any

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.progress import log, some
from fcscale.reports import by_subject, overlay, population, scene, size_budget
from fcscale.reports.background_image import BackgroundImage
from fcscale.reports.bundle_sets import BundleSet
from fcscale.reports.charts import histogram
from fcscale.reports.content import PageContent
from fcscale.reports.measures import MeasureTables
from fcscale.reports.methods_text import methods
from fcscale.reports.packing import clipped, packed_lines
from fcscale.reports.quality import Quality, read_quality
from fcscale.reports.scene import Scene
from fcscale.reports.size_budget import SizeBudget
from fcscale.reports.templates import templates
from fcscale.results import manifest
from fcscale.results.direction import reversed_where
from fcscale.results.names import bundle_ids
from fcscale.results.study_folder import TRACTS
from fcscale.results.subject import LabelledSubject
from fcscale.store import layout

_CHARTS = {
    scene.SUBJECTS: ("Subjects that share a bundle", "whole"),
    scene.SIZE: ("Size, streamlines", "log"),
    scene.DIAMETER: ("Within: diameter, mm", "linear"),
    scene.SPREAD: ("Within: to the centroid, mean mm", "linear"),
    scene.SAMPLE_SPREAD: ("Within: sample to centroid, mean mm", "linear"),
    scene.SEPARATION: ("Between: to the nearest centroid, mm", "linear"),
}
_SOURCES_SHOWN = 20
_WARNINGS_SHOWN = 50
_CASES_SHOWN = 24
_TRACTS_SHARE = 4  # of the streamlines that are drawn, one in so many is of a whole tract


class _Page:
    """The values for the report's template, gathered section by section."""

    def __init__(self, engine: Engine, content: PageContent, budget: SizeBudget) -> None:
        self.engine, self.content, self.budget = engine, content, budget
        self.alone, self.listed = content.rows is None, content.subjects
        self.warnings: list[str] = []  # of this run, and not those that the store recorded
        self.data: dict[str, Any] = dict.fromkeys(("image", "heat", "profiles", "places"))
        self.parts: dict[str, Any] = {
            "title": content.title,
            "kind": content.kind,
            "origin": content.origin,
        }
        self.parts |= dict.fromkeys(("subjects", "store", "each", "placement", "image", "quality"))

    def add_table(self, rows: list[manifest.Row], quality: Quality | None) -> None:
        rows = population.with_placements(rows, self.content.subjects)
        if quality:
            rows = population.with_quality(rows, quality)
        shown = population.listed(rows, self.budget.subjects)
        names = {row["subject"] for row in shown}
        self.listed = [subject for subject in self.content.subjects if subject.name in names]
        distances = [row["distance_mm"] or 0 for row in rows]
        self.parts |= {
            "subjects": population.table(shown, self.listed),
            "subject_count": len(rows),
            "done": len(self.content.subjects),
            "farthest": max(distances, default=0),
            "poor": some([row["subject"] for row in rows if row["problem"] and not quality]),
            "failed": some([row["subject"] for row in rows if row["status"] != manifest.DONE]),
        }
        self.data["poor"] = [row["subject"] for row in shown if row["problem"] or row.get("case")]
        self.data["fault"] = "flagged" if quality else "misregistered"

    def add_run(self) -> None:
        subjects = self.content.subjects
        result = subjects[0].result
        attributes, steps = result.attrs, [result]
        if result.kind == layout.ATLAS:
            first = next(filter(None, map(LabelledSubject.store_if_found, subjects)), None)
            self.parts["each"] = first and first.attrs
            steps = [first, result] if first else steps
        elif self.alone:
            self.parts["placement"] = subjects[0].placement()
        else:  # the subjects' warnings are in their rows
            total = sum(len(subject.labels()) for subject in subjects)
            kept = sum(int(subject.sizes().sum()) for subject in subjects) / max(total, 1)
            attributes = attributes | {"streamlines": total, "kept": kept, "warnings": []}
        paths = [source["path"] for source in attributes.get("sources", [])[:_SOURCES_SHOWN]]
        self.parts |= {
            "store": attributes,
            "first_only": not self.alone and result.kind != layout.ATLAS,
            "sources": [Location.of(path).name for path in paths if path],
            "methods": methods(*steps),
        }
        if any(
            store and store.pruned for store in map(LabelledSubject.store_if_found, subjects[:1])
        ):
            self.warnings.append(
                "The study is pruned, so bundles are drawn by their centroids. Run it again without "
                "--prune to see their streamlines."
            )
        self.data["noun"] = "cluster" if result.kind == layout.CLUSTERS else "bundle"

    def add_image(self, shown: Scene, image: BackgroundImage) -> Scene:
        """Add the background image, and return the scene moved into the image's space."""
        if self.alone:
            spaces = overlay.spaces_of_subject(self.content.subjects[0])
        else:
            spaces = overlay.spaces_of_population(self.content.subjects, shown.drawn, image)
        space, warning = overlay.overlaid(image, shown, list(spaces))
        self.warnings += filter(None, [*image.notes, warning])
        self.parts["image"] = {"name": image.file.name, "space": space.words}
        self.data["image"] = image.encoded(self.budget.voxels)
        return shown.moved(space.route())

    def _layers(self, bundles: BundleSet, labels: np.ndarray) -> by_subject.Layers:
        """The heat map's layers for some bundles of a set. Tables of another result are refused."""
        layers = by_subject.stored_layers(self.engine, bundles.among(self.listed), labels)
        if bundles.measured is None:
            return layers
        listed = self._names(self.listed, bundles.measured)
        more, lacking = by_subject.measured_layers(
            bundles.measured, listed, labels, len(bundles.names), layers[scene.SIZE]
        )
        if lacking and bundles.first == 0:
            self.warnings.append(f"{bundles.measured.folder}: has no measures of {some(lacking)}.")
        return layers | more

    def _names(self, subjects: list[LabelledSubject], measured: MeasureTables) -> list[str]:
        """The subjects' names in the tables. A single store may have been renamed since."""
        theirs = measured.subjects() if self.alone else ()
        return list(theirs) if len(theirs) == 1 else [subject.name for subject in subjects]

    def _add_numbers(self, shown: Scene, sets: list[BundleSet]) -> Scene:
        """Add the heat map, profiles and regions. Return the scene, its centroids turned as the
        profiles."""
        measured = sets[-1].measured
        labels = by_subject.heat_labels(shown, len(self.listed), measured, self.budget)
        parts = [self._layers(one, one.local_labels(labels)) for one in sets]
        layers = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        self.data["heat"] = by_subject.encoded_layers(layers, self.listed, self.budget)
        if measured is None:
            return shown
        everyone = self._names(self.content.subjects, measured)
        profiles = by_subject.encoded_profiles(sets, shown, everyone, self.budget)
        backwards, named = map(
            np.concatenate, zip(*(one.as_profiled() for one in sets[::-1]), strict=True)
        )
        regions = {
            one.first + label: text
            for one in sets
            if one.measured
            for label, text in one.measured.regions().items()
        }
        self.data |= {
            "profiles": profiles,
            "places": profiles and packed_lines(named[shown.shown[: profiles["bundles"]]]),
            "regions": {
                row: clipped(regions[label])
                for row, label in enumerate(shown.shown.tolist())
                if label in regions
            },
        }
        if measured.maps_left_out:
            self.warnings.append(
                f"{measured.folder}: the page shows only the first {len(measured.maps)} maps."
            )
        return shown._replace(centroids=reversed_where(shown.centroids, backwards))

    def _sets(self, measured: MeasureTables | None) -> list[BundleSet]:
        """The page's sets of bundles, whole tracts first."""
        bundles = BundleSet(self.content.subjects, measured)
        if not self.content.tracts:
            return [bundles]
        tracts = measured and MeasureTables.open(measured.folder / TRACTS)
        if measured and tracts and tracts.maps != measured.maps:
            raise measured.of_another(f"{tracts.folder} has other maps")
        return [BundleSet(self.content.tracts, tracts, len(bundles.names)), bundles]

    def _scene(self, sets: list[BundleSet]) -> tuple[Scene, Scene]:
        """The scene of the result's own bundles, and the scene with the whole tracts too."""
        subjects, budget = self.content.subjects, self.budget
        if self.alone:
            return (main := scene.of_subject(self.engine, subjects[0], budget)), main
        if len(sets) == 1:
            return (main := scene.of_population(self.engine, subjects, budget)), main
        spared = budget.lines // _TRACTS_SHARE
        main = scene.of_population(
            self.engine, subjects, budget._replace(lines=budget.lines - spared)
        )
        less = budget._replace(lines=spared, bundles=min(budget.bundles, spared // 2))
        tracts = scene.of_population(self.engine, sets[0].subjects, less, sets[0].among(main.drawn))
        return main, scene.joined(main, tracts)

    def add_bundles(self, image: BackgroundImage | None, measured: MeasureTables | None) -> None:
        sets = self._sets(measured)
        main, shown = self._scene(sets)
        filled = main.figures[scene.SIZE] > 0
        charts = [
            histogram(title, main.figures[name][filled], scale)
            for name, (title, scale) in _CHARTS.items()
            if name in main.figures
        ]
        self.parts |= {
            "charts": [chart for chart in charts if chart],
            "bundles": len(filled),
            "hidden": len(filled) - len(main.shown),
        }
        self.data |= {"tracts": len(shown.shown) - len(main.shown), "regions": {}}
        if measured or not self.alone:
            shown = self._add_numbers(shown, sets)
        shown = self.add_image(shown, image) if image else shown
        names = [name for one in sets[::-1] for name in one.names]
        ids = [tract for one in sets[::-1] for tract in bundle_ids(one.names)]
        self.data |= scene.encoded(shown, names)
        rows = enumerate(shown.shown.tolist())
        self.data["ids"] = {
            row: clipped(ids[label])
            for row, label in rows
            if names[label] and ids[label] != names[label]
        }

    def text(self) -> bytes:
        recorded = self.parts["store"]["warnings"] if self.parts["store"] else []
        warnings = [clipped(text) for text in (self.warnings + recorded)[:_WARNINGS_SHOWN]]
        page = templates().get_template("report.html")
        text = page.render(self.parts | {"data": self.data, "warnings": warnings})
        return text.encode("utf-8", "backslashreplace")


def _filled(page: _Page, image: BackgroundImage | None, measured: MeasureTables | None) -> _Page:
    quality = read_quality(measured, _CASES_SHOWN, page.budget.picture_bytes) if measured else None
    page.parts |= {"quality": quality, "cases_shown": _CASES_SHOWN}
    if page.content.rows is not None:
        page.add_table(page.content.rows, quality)
    if page.content.subjects:
        page.add_run()
        page.add_bundles(image, measured)
    return page


def _page(
    engine: Engine,
    content: PageContent,
    budget: SizeBudget,
    image: BackgroundImage | None,
    measured: MeasureTables | None,
) -> _Page:
    """Fill a page. Faulty tables that the user did not ask for give a warning, not an error."""
    if measured or not content.tables:
        return _filled(_Page(engine, content, budget), image, measured)
    try:
        return _filled(_Page(engine, content, budget), image, MeasureTables.open(content.tables))
    except InputError as error:
        page = _filled(_Page(engine, content, budget), image, None)
        page.warnings.insert(0, f"{error} The page has no measures.")
        return page


def rendered(
    engine: Engine,
    content: PageContent,
    image: BackgroundImage | None,
    measured: MeasureTables | None,
) -> bytes:
    """Render the page, halving its budget while very long names take it past the size limit."""
    budget = SizeBudget()
    while True:
        page = _page(engine, content, budget, image, measured)
        text = page.text()
        if len(text) < size_budget.MOST_BYTES or budget == budget.halved():
            break
        budget = budget.halved()
    for warning in page.warnings:
        log.warning(warning)
    return text
