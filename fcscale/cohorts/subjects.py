"""Who is in a cohort: from files, folders and tables to a list of named subjects."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fcscale import limits
from fcscale.cohorts.participants import with_participants
from fcscale.cohorts.search import SEGMENTED, search, tractograms
from fcscale.cohorts.segmented.discovery import find_segmented, of_groups, with_bundles
from fcscale.cohorts.sessions import with_entities
from fcscale.cohorts.subject import Subject, name_key
from fcscale.cohorts.subject_names import Named, default_name, duplicate_trackings, final_names
from fcscale.cohorts.subject_table import TABLE_ENDINGS, read_subjects
from fcscale.errors import InputError
from fcscale.formats.folders import Entry
from fcscale.formats.tractograms.detection import stem
from fcscale.places.location import Location, PathLike, locations
from fcscale.progress import log, some
from fcscale.results import manifest
from fcscale.spaces.options import TransformFiles
from fcscale.store.names import STORE_ENDING, folder_name

_LONGEST_NAME = 200  # bytes: leaves room for a draft's ending in a file name of 255


class _Search(NamedTuple):
    pattern: str | None
    skipped: list[Location]


def _is_table(place: Location) -> bool:
    return place.name.lower().endswith(TABLE_ENDINGS)


def _is_searched(place: Location) -> bool:
    """Whether it is a folder, and neither a store nor a TRX."""
    if _is_table(place) or place.name.lower().endswith((STORE_ENDING, ".trx")):
        return False
    return place.answers() and place.is_dir() and not (place / "header.json").exists()


def _check_pattern(match: object, inputs: Sequence[Location]) -> None:
    if not isinstance(match, str) or not match:
        raise InputError(f"--match must be a pattern such as '*sift*', not {match!r}.")
    if not any(map(_is_searched, inputs)):
        raise InputError(
            "--match chooses among a folder's files, and no input is a folder. Leave it out."
        )


def _earlier(output: Location) -> list[Named]:
    rows = manifest.read_manifest(output) if manifest.is_cohort(output) else []
    return [Named(row["subject"], Location(row["path"], row["path"])) for row in rows]


def _log_naming(by_default: list[Named], named: list[Named], searched: set[Location]) -> None:
    longer = [new.name for old, new in zip(by_default, named, strict=True) if old.name != new.name]
    if longer:
        log.info(f"These are named by more of their paths, to tell them apart: {some(longer)}.")
    # Files that the user has listed one by one are meant, unless their names had to be extended.
    # A name that stays from an earlier run may hide that two differ only by a number.
    pairs = zip(by_default, final_names(by_default, [], add=False), strict=True)
    doubtful = [new for old, new in pairs if old != new or new.file in searched]
    if groups := duplicate_trackings(doubtful) if doubtful else []:
        count = sum(map(len, groups))
        log.warning(
            f"{count:,} tractograms seem to be of only {len(groups):,} of your subjects, as "
            f"{some([one.name for one in groups[0]], 3)} are of one. Each counts as a subject. To take one "
            "kind, give a pattern with --match."
        )


def _warn_of_shared_files(subjects: list[Subject]) -> None:
    """Warn when two subjects are links to one file."""
    owners: dict[Location, dict[Location, str]] = defaultdict(dict)
    for subject in subjects:
        owners[subject.parts[0].resolved()][subject.parts[0]] = subject.name
    if shared := [list(names.values()) for names in owners.values() if len(names) > 1]:
        log.warning(f"{some(shared[0])}: these subjects link to one and the same file.")


def _checked(subjects: list[Subject]) -> list[Subject]:
    limits.whole("The number of subjects", len(subjects), 1, limits.SUBJECTS)
    seen: dict[str, Subject] = {}
    for subject in subjects:
        if not 0 < len(folder_name(subject.name).encode(errors="replace")) <= _LONGEST_NAME:
            raise InputError(
                f"{subject.path}: its subject's name must have 1 to {_LONGEST_NAME} bytes. Rename it."
            )
        other = seen.setdefault(name_key(subject.name), subject)
        if other is not subject:
            raise InputError(
                f"{other.path} and {subject.path} are both the subject {subject.name}. Choose one "
                "with --match, or name each in a table with the columns `subject` and `path`."
            )
    return sorted(subjects, key=lambda subject: subject.name)


def _check_default(moves: TransformFiles, subjects: list[Subject]) -> None:
    """A fault in the command's own transform is refused at once, and not for each subject."""
    transforms = [subject.transform for subject in subjects if subject.transform.files]
    if not transforms or moves in transforms:
        moves.read()


def _listed_file(place: Location) -> Named:
    if stem(place.name) is None and not place.exists():
        place.require_file()
    return default_name(place)


def _whole_brains(
    places: list[Location], search_in: _Search, earlier: list[Named], add: bool, default: Subject
) -> list[Subject]:
    listed: list[Named] = []
    searched: set[Location] = set()
    of_bundles = []
    for place in places:
        if not _is_searched(place):
            listed.append(_listed_file(place))
            continue
        inside, are_bundles = search(place, *search_in)
        listed += inside
        searched |= {one.file for one in inside}
        of_bundles += [str(place)] if are_bundles else []
    limits.whole("The number of subjects", len(listed), 0, limits.SUBJECTS)
    named = final_names(listed, earlier, add)
    if of_bundles:
        log.warning(
            f"{some(of_bundles)}: seems to hold segmented bundles, but each file is taken as a whole "
            f"brain and a subject of its own. {SEGMENTED}"
        )
    elif listed:
        _log_naming(listed, named, searched)
    return [replace(default, name=name, parts=(file,)) for name, file in named]


def _segmented(
    places: list[Location], search_in: _Search, earlier: list[Named], add: bool, default: Subject
) -> list[Subject]:
    listings: dict[Location, list[Entry]] = defaultdict(list)
    for place in places:
        if _is_searched(place):
            listings[place] += tractograms(place, *search_in)
        else:
            file = _listed_file(place).file
            listings[file.parent].append(Entry((), file))
    subjects, grouped = find_segmented(listings, default) if listings else ([], {})
    named = zip(final_names(list(grouped), earlier, add), grouped.values(), strict=True)
    return subjects + [
        of_groups(replace(default, name=name, parts=(file,)), groups)
        for (name, file), groups in named
    ]


def find_subjects(
    inputs: Sequence[Location],
    output: Location,
    moves: TransformFiles,
    *,
    match: str | None = None,
    add: bool = False,
    results: Location | None = None,
    participants: PathLike | None = None,
    segmented: bool = False,
) -> list[Subject]:
    """Find the subjects, in the order of their names. A search skips `output` and `results`.

    `moves` is for those whose table says nothing else. `participants` is a table of covariates.
    With `segmented`, each subject is a set of bundles.
    """
    if match is not None:
        _check_pattern(match, inputs)
    subjects = [s for table in filter(_is_table, inputs) for s in read_subjects(table, moves)]
    if segmented:
        subjects = with_bundles(subjects)
    default = Subject("", (), transform=moves if moves.files else TransformFiles())
    places = [p for p in inputs if not _is_table(p)]
    search_in = _Search(match, [output, results or output])
    find = _segmented if segmented else _whole_brains
    subjects = _checked(subjects + find(places, search_in, _earlier(output), add, default))
    _check_default(moves, subjects)
    _warn_of_shared_files(subjects)
    table = None if participants is None else locations("participants", [participants])[0]
    return with_participants(with_entities(subjects), inputs, table)
