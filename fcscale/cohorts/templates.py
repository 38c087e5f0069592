"""The templates of `--map` and `--regions`, filled in for one subject.

`{subject}` is its name; `{sub}` and `{ses}` are its BIDS labels; and a `*` stands for any part of one
name, and must match exactly one file. What is filled in is text, whatever characters it has.
"""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple
from urllib.parse import quote, unquote

from fcscale.cohorts.details import Details
from fcscale.cohorts.sessions import label, scan_of
from fcscale.errors import FcscaleError, InputError
from fcscale.places import addresses
from fcscale.places.location import Location
from fcscale.progress import some

_PLACEHOLDER = re.compile(r"\{(subject|sub|ses)\}")
_SEPARATOR = re.compile(r"[/\\]" if os.name == "nt" else "/")


class NoMatchError(InputError):
    """A template gives no file for a subject."""


class AmbiguousError(InputError):
    """A template's `*` matches several files."""


class Images(NamedTuple):
    """Text has not been looked for: it is a path, or the name of a per-point array or an atlas."""

    maps: dict[str, Location | str]
    regions: Location | str | None
    missing_maps: dict[str, str]  # by name, why the template gives none
    missing_regions: str | None


def is_per_subject(template: str) -> bool:
    return bool(_PLACEHOLDER.search(template))


def _path_and_rest(template: str) -> tuple[str, str]:
    """The rest is a URL's query, and the outer links of a chain."""
    if not addresses.is_url(template):
        return template, ""
    path = addresses.split_query(addresses.links(template)[0])[0]
    return path, template[len(path) :]


def _substituted(text: str, values: Mapping[str, str], for_web: bool = False) -> str:
    def value(placeholder: re.Match[str]) -> str:
        text = values[placeholder[1]]
        return re.sub(r"[%?#]", lambda sign: quote(sign[0]), text) if for_web else text

    return _PLACEHOLDER.sub(value, text)


def _is_file(place: Location) -> bool:
    """A link whose content is absent counts, so that the message can say so."""
    if place.answers():
        return not place.is_dir()
    return not place.is_url and os.path.islink(place.address)


def _listing(folder: Location) -> list[str]:
    try:
        return folder.names()
    except (FcscaleError, OSError) as error:
        raise NoMatchError(
            f"{folder}: cannot be listed, which a * needs. Write the name in full."
        ) from error


class Templates:
    """A command's templates of images. It remembers the folders that it lists, so use one for all."""

    def __init__(self, maps: Mapping[str, str], regions: str | None = None) -> None:
        self.maps, self.regions = dict(maps), regions
        self._listing = cache(_listing)

    def _below(self, folder: Location, pieces: list[str]) -> Iterator[Location]:
        """The entries whose names are these pieces of text, with anything between them."""
        if not pieces[1:]:
            yield folder / pieces[0]
            return
        pattern, longest = "*".join(map(glob.escape, pieces)), max(pieces, key=len)
        for name in self._listing(folder):
            hidden = name.startswith(".") and not pieces[0]  # as in a shell
            if longest in name and not hidden and fnmatchcase(name, pattern):
                yield folder / name

    def _matches(self, template: str, values: Mapping[str, str]) -> list[Location]:
        (path, rest), for_web = _path_and_rest(template), addresses.is_web(template)
        start = max(
            (mark.end() for mark in _SEPARATOR.finditer(path, 0, path.index("*"))), default=0
        )
        places = [Location.of(_substituted((path[:start] or ".") + rest, values, for_web))]
        for name in filter(None, _SEPARATOR.split(path[start:])):
            pieces = [_substituted(unquote(p) if for_web else p, values) for p in name.split("*")]
            places = [place for folder in places for place in self._below(folder, pieces)]
        return list(filter(_is_file, places))

    def filled(self, template: str, name: str, details: Details) -> Location | str:
        """Raise `NoMatchError` or `AmbiguousError` if a `*` does not match exactly one file."""
        scan = scan_of(name, details)
        values = {"subject": name, "sub": label(scan.participant), "ses": label(scan.session)}
        is_pattern = "*" in _path_and_rest(template)[0]
        if not addresses.is_url(template) and (
            is_pattern or "{sub}" in template or "{ses}" in template
        ):
            literal = template.replace("{subject}", name)
            if os.path.isfile(os.path.expanduser(literal)):  # its very name has these characters
                return literal
        if "{ses}" in template and not scan.session:
            raise NoMatchError(
                f"{Location.of(template)}: {name} has no session for {{ses}}. Give it one in a "
                "column `session_id`, or leave that out of the path."
            )
        text = _substituted(template, values, addresses.is_web(template))
        if not is_pattern:
            return text
        matches = self._matches(template, values)
        if not matches:
            raise NoMatchError(f"{Location.of(text)}: matches no file. Check the path.")
        if matches[1:]:
            raise AmbiguousError(
                f"{Location.of(text)}: matches {len(matches):,} files, and must match one: "
                f"{some([str(match) for match in matches], 3)}. Write more of the name."
            )
        return matches[0]

    def of(self, name: str, details: Details) -> Images:
        """Find a subject's images, those of its own row first. Only an ambiguous template raises."""
        maps: dict[str, Location | str] = {}
        missing = {}
        for key, template in self.maps.items():
            try:
                maps[key] = details.maps.get(key) or self.filled(template, name, details)
            except NoMatchError as error:
                missing[key] = str(error)
        maps |= details.maps
        if details.regions or self.regions is None:
            return Images(maps, details.regions, missing, None)
        try:
            return Images(maps, self.filled(self.regions, name, details), missing, None)
        except NoMatchError as error:
            return Images(maps, None, missing, str(error))
