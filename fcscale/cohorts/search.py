"""Which of the files below a folder are whole brains, one for each subject."""

import re
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase

from fcscale.cohorts.segmented.discovery import looks_segmented
from fcscale.cohorts.subject_names import Named, by_person, default_name, groups_by_name
from fcscale.errors import InputError
from fcscale.formats.folders import Entry, entries
from fcscale.places.location import Location
from fcscale.progress import log, some

SEGMENTED = "To measure bundles that exist already, use `study --segmented`."

# BIDS derivatives, QSIRecon and TractoFlow.
_WHOLE_BRAIN = re.compile(
    r".*_(tractogram\.|tractography\.|streamlines\.tck|tracking_.*\.trk).*", re.I
)
_ONE_BUNDLE = re.compile(r"(^|_)bundle-")
# In a path: BIDS' `tract-` and `hemi-`, and pyAFQ's folders and files of recognised bundles.
_PART_OF_A_BRAIN = re.compile(
    r"[/_](bundle-|hemi-|tract-(?!whole|all[_.]|brain[_.])|desc-(clean)?bundles)"
    r"|/(clean_)?bundles/|-afq[-_]",
    re.I,
)


def _named(entry: Entry) -> Named:
    return default_name(entry.place, entry.below)


def _is_alias(entry: Entry, first: Entry) -> bool:
    """Whether a second path to a file is the same subject again, rather than one with equal data."""
    if entry.is_intermediate and not first.is_intermediate:
        return True
    same_name = _named(entry).name == _named(first).name
    side_by_side = len(entry.below) == len(first.below) and not entry.is_intermediate
    return same_name and (_named(entry).is_bids or not side_by_side)


def _without_aliases(candidates: list[Entry]) -> list[Entry]:
    ways: dict[Location, list[Entry]] = defaultdict(list)
    for entry in sorted(candidates, key=lambda entry: entry.is_intermediate):
        earlier = ways[entry.place.resolved()]
        if not earlier or not _is_alias(entry, earlier[0]):
            earlier.append(entry)
    kept = {entry for same in ways.values() for entry in same}
    return [entry for entry in candidates if entry in kept]


def _log_matches(folder: Location, candidates: list[Entry], chosen: list[Entry]) -> None:
    taken = {entry.place for entry in chosen}
    people = by_person([_named(entry) for entry in candidates])
    lacking = [
        name for name, files in people.items() if not any(one.file in taken for one in files)
    ]
    rest = f" None of {some(lacking)} does." if lacking else ""
    log.info(f"{folder}: {len(chosen):,} of {len(candidates):,} tractograms match.{rest}")


def _matching(folder: Location, candidates: list[Entry], pattern: str) -> list[Entry]:
    """The files that match a pattern: by name, or else by the end of the path, or else anywhere in it."""
    pattern = pattern.replace("\\", "/").removeprefix("./")
    tests = (
        lambda entry: fnmatchcase(entry.place.name, pattern),
        lambda entry: fnmatchcase(f"/{entry.relative}", f"*/{pattern.removeprefix('**/')}"),
        lambda entry: pattern in entry.place.name,
        lambda entry: pattern in entry.relative,
    )
    for test in tests:
        if chosen := list(filter(test, candidates)):
            _log_matches(folder, candidates, chosen)
            return chosen
    examples = some([entry.relative for entry in candidates], 3)
    raise InputError(f"{folder}: no tractogram matches {pattern!r}. It holds {examples}.")


def _pipeline_outputs(candidates: list[Entry]) -> list[Entry]:
    """The files that a pipeline names as whole brains, and plain ones at the top; or else all."""
    chosen = [entry for entry in candidates if _WHOLE_BRAIN.fullmatch(entry.place.name)]
    taken = {_named(entry).name for entry in chosen}
    chosen += [entry for entry in candidates if not entry.below and _named(entry).name not in taken]
    return chosen or candidates


def _whole_brains(folder: Location, chosen: list[Entry]) -> list[Named]:
    """Drop the parts of a brain and the working copies from among each subject's files."""
    parts = {entry.place for entry in chosen if _PART_OF_A_BRAIN.search(f"/{entry.relative}")}
    copies = {entry.place for entry in chosen if entry.is_intermediate}
    brains = []
    for group in groups_by_name(map(_named, chosen)):
        group = [one for one in group if one.file not in copies] or group
        whole = [one for one in group if one.file not in parts]
        brains += whole if whole and group[0].is_bids else group
    lone = [one.name for one in brains if one.is_bids and one.file in parts]
    if 0 < len(lone) < len(brains):
        log.warning(
            f"{folder}: {some(list(dict.fromkeys(lone)))} seem to have only parts of a brain, which "
            "are taken as subjects beside the others' whole brains. --match chooses files by a pattern."
        )
    return brains


def _no_tractogram(folder: Location) -> InputError:
    return InputError(
        f"{folder}: holds no tractogram. Check the path, or list the files in a table."
    )


def tractograms(folder: Location, pattern: str | None, skipped: Iterable[Location]) -> list[Entry]:
    """All that match, whether they are whole brains or not. Nextflow's working copies are left out."""
    candidates = [entry for entry in entries(folder, skipped) if entry.is_tractogram]
    candidates = [entry for entry in candidates if not entry.is_intermediate] or candidates
    if not candidates:
        raise _no_tractogram(folder)
    return candidates if pattern is None else _matching(folder, candidates, pattern)


def search(
    folder: Location, pattern: str | None, skipped: Iterable[Location]
) -> tuple[list[Named], bool]:
    """The subjects, and whether they seem rather to be bundles."""
    candidates = listed = [e for e in entries(folder, skipped) if e.is_tractogram or e.is_store]
    if pattern is None:
        candidates = _without_aliases(
            [e for e in candidates if not _ONE_BUNDLE.search(e.place.name)]
        )
    if listed and not candidates:
        raise InputError(
            f"{folder}: holds no tractogram of a whole brain, only bundles. {SEGMENTED}"
        )
    if not candidates:
        raise _no_tractogram(folder)
    if pattern is not None:
        candidates = _without_aliases(_matching(folder, candidates, pattern))
    # Stores beside tractograms are most likely results, so they count only where there is nothing else.
    candidates = [entry for entry in candidates if entry.is_tractogram] or candidates
    subjects = _whole_brains(
        folder, _pipeline_outputs(candidates) if pattern is None else candidates
    )
    taken = {subject.file for subject in subjects}
    if others := sorted(entry.place.shown for entry in candidates if entry.place not in taken):
        log.warning(
            f"{folder}: skipping {len(others):,} other tractograms, such as {others[0]}. "
            "--match chooses files by a pattern."
        )
    return subjects, looks_segmented(
        folder, [entry for entry in candidates if entry.place in taken]
    )
