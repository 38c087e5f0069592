"""Before any work: whether every file that a study names is there."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from fcscale.cohorts.batch import CohortBatch
from fcscale.cohorts.details import Details, read_details
from fcscale.cohorts.sessions import scan_of
from fcscale.cohorts.subject import Subject
from fcscale.cohorts.templates import AmbiguousError, Templates, is_per_subject
from fcscale.errors import FcscaleError, InputError
from fcscale.formats.tractograms.detection import open_tractogram
from fcscale.places.location import Location
from fcscale.progress import log, some
from fcscale.results import manifest

_REGIONS = "regions"
_NAMED_REGIONS = ("cerebra",)
_MOST_NAMED = 20  # subjects in one line


def _absence(file: Location) -> str | None:
    """A TRX or a store may be a folder."""
    try:
        return None if file.exists() else str(file.absence("file"))
    except FcscaleError as error:
        return str(error)


def _first_absence(files: Iterable[Location]) -> str | None:
    return next(filter(None, map(_absence, files)), None)


def _has_array(subject: Subject, name: str, space: str | None) -> bool:
    """Whether a tractogram has a per-point array, or cannot be read, which its own failure will tell."""
    try:
        readers = (open_tractogram(part, space) for part in subject.parts)
        columns = (column for reader in readers for column in reader.columns())
        return not subject.parts or any(c.per_point and c.name == name for c in columns)
    except (FcscaleError, OSError):
        return True


def _image_absence(file: Location) -> str | None:
    return _absence(file) or (f"{file}: is a folder. Give an image." if file.is_dir() else None)


class _Findings:
    def __init__(self, batch: CohortBatch, templates: Templates) -> None:
        self.batch, self.templates = batch, templates
        self.missing: dict[str, dict[str, str]] = defaultdict(dict)  # why, by kind and subject
        self.ambiguous: dict[str, str] = {}
        self.present: set[str] = set()  # the kinds of image that someone has
        self.users: dict[tuple[str, Location], list[Subject]] = defaultdict(list)

    def add_sources(self, subject: Subject) -> None:
        absences = {
            "tractogram": _first_absence(subject.parts),
            "weights": _first_absence(subject.weights),
            "transform": _first_absence(subject.transform.inputs()),
        }
        if any(absences.values()) and not self.batch.earlier(subject):
            for kind, why in absences.items():
                if why:
                    self.missing[kind][subject.name] = why

    def _add_image(self, subject: Subject, kind: str, given: Location | str) -> None:
        why = _image_absence(file := Location.of(given))
        if why is None:
            self.users[kind, file].append(subject)
        elif isinstance(given, str) and kind == _REGIONS:
            why = None if given.lower() in _NAMED_REGIONS else why
        elif isinstance(given, str) and "/" not in given:
            is_array = _has_array(subject, given, self.batch.space)
            why = None if is_array else f"{why} Its tractogram has no such per-point array either."
        if why:
            self.missing[kind][subject.name] = why
        else:
            self.present.add(kind)

    def add_images(self, subject: Subject) -> None:
        try:
            images = self.templates.of(subject.name, subject.details)
        except AmbiguousError as error:
            self.ambiguous[subject.name] = str(error)
            return
        for name, why in images.missing_maps.items():
            self.missing[f"map {name}"][subject.name] = why
        for name, given in images.maps.items():
            self._add_image(subject, f"map {name}", given)
        if images.missing_regions:
            self.missing[_REGIONS][subject.name] = images.missing_regions
        elif images.regions:
            self._add_image(subject, _REGIONS, images.regions)

    def is_fatal(self, count: int) -> bool:
        images = [kind for kind in self.missing if kind == _REGIONS or kind.startswith("map ")]
        if self.ambiguous or not self.present.issuperset(images):
            return True
        return any(len(subjects) == count for subjects in self.missing.values())

    def lines(self, count: int) -> Iterator[str]:
        kinds = {f"No {kind}": subjects for kind, subjects in self.missing.items()}
        for what, subjects in ({"Several files match": self.ambiguous} | kinds).items():
            if subjects:
                who = f"{len(subjects):,} of {count:,} subjects ({some([*subjects], _MOST_NAMED)})"
                who = "any subject" if len(subjects) == count and what in kinds else who
                yield f"{what} for {who}. {next(iter(subjects.values()))}"

    def shared_images(self) -> Iterator[str]:
        """A template without {ses}, or whose * runs over a longer name, gives one scan another's."""
        templates = {f"map {name}": template for name, template in self.templates.maps.items()}
        templates[_REGIONS] = self.templates.regions or ""
        for (kind, file), users in self.users.items():
            template = templates.get(kind, "")
            if not users[1:] or not (is_per_subject(template) or "*" in template):
                continue
            people = {scan_of(user.name, user.details).participant for user in users}
            if (
                kind != _REGIONS or len(people) > 1
            ):  # one T1 image may serve all of a person's scans
                del templates[kind]
                yield (
                    f"{file}: is the {kind} of {some([user.name for user in users])}. If each scan "
                    "has its own, add {ses} or {subject} to the path."
                )


def everyone_of(batch: CohortBatch, subjects: list[Subject], add: bool) -> list[Subject]:
    """The given subjects, and with `add` those in the folder, of which only details are known."""
    if not add or not manifest.is_cohort(batch.folder):
        return subjects
    rows, details = manifest.read_manifest(batch.folder), read_details(batch.folder)
    kept = {row["subject"] for row in rows if row["status"] == manifest.DONE}
    kept -= {subject.name for subject in subjects}
    return subjects + [Subject(n, (), details=details.get(n, Details())) for n in sorted(kept)]


def check_inputs(
    batch: CohortBatch, subjects: list[Subject], templates: Templates, add: bool = False
) -> list[str]:
    """Refuse a study if a template is ambiguous, or if every subject lacks one kind of file.

    Otherwise warn once of all that is missing, and return that warning's lines.
    """
    findings = _Findings(batch, templates)
    for subject in subjects:
        findings.add_sources(subject)
    everyone = everyone_of(batch, subjects, add)
    for subject in everyone:
        findings.add_images(subject)
    lines = list(findings.lines(len(everyone)))
    if findings.is_fatal(len(everyone)):
        raise InputError(" ".join(["The study cannot start.", *lines]))
    if lines:
        outcome = (
            "A subject without an image keeps its other measures; one without another file fails."
        )
        log.warning("\n  ".join(["Some files are missing.", *lines, outcome]))
    for text in findings.shared_images():
        log.warning(text)
    return lines
