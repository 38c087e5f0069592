"""What a report is about."""

from dataclasses import dataclass

from fcscale.places.location import Location
from fcscale.reports import population
from fcscale.results import manifest
from fcscale.results.names import common_names
from fcscale.results.study_folder import StudyFolder
from fcscale.results.subject import LabelledSubject, members_of
from fcscale.store import layout
from fcscale.store.metadata import read_group
from fcscale.store.reading import Contents
from fcscale.tractometry import files


@dataclass(frozen=True)
class PageContent:
    """The subjects, tables and title that a page presents."""

    title: str
    kind: str
    subjects: list[LabelledSubject]  # that have the same bundles
    rows: list[manifest.Row] | None = None  # of the table of subjects, unless there is one store
    origin: str | None = None  # a sentence on where the bundles are from
    tables: Location | None = None  # a folder that holds its measures, unless they are outdated
    tracts: list[LabelledSubject] | None = None  # the same subjects, in a study's whole tracts


def study_content(study: StudyFolder) -> PageContent:
    folder, title = study.place, study.place.resolved().name
    rows = manifest.read_manifest(study.subjects)
    tables = folder if (folder / files.SUBJECTS).exists() else None
    if not study.atlas.exists():
        done, rows = population.opened(study.subjects, rows)
        if done and done[0].result.kind == layout.SEGMENTATION:
            common_names([subject.result for subject in done])
            whole = None
            if manifest.is_cohort(inner := study.tracts.subjects):
                whole, _ = population.opened(inner, manifest.read_manifest(inner))
                whole = whole if [s.name for s in whole] == [s.name for s in done] else None
            return PageContent(title, "segmented study", done, rows, tables=tables, tracts=whole)
        return PageContent(
            title, "study", [], rows, "It has no atlas yet, so there are no bundles to show."
        )
    atlas = Contents(study.atlas, layout.ATLAS)
    subjects, tracts = members_of(atlas), None
    if (read_group(study.tracts.atlas) or {}).get("recipe") == atlas.attrs.get("recipe", ""):
        tracts = members_of(Contents(study.tracts.atlas))
    rows = population.with_all(rows, subjects)
    return PageContent(title, "study", subjects, rows, tables=tables, tracts=tracts)
