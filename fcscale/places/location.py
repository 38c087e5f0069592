"""A file or folder by path or URL. The rest of fcscale takes `Location` from here."""

import os
from typing import Any

from fcscale.errors import InputError
from fcscale.places.base import FILE, FOLDER, HIDDEN, MISSING, Location, PathLike, cause
from fcscale.places.local import LocalPath
from fcscale.places.urls import Url
from fcscale.places.web import WebUrl

__all__ = [
    "FILE",
    "FOLDER",
    "HIDDEN",
    "MISSING",
    "Location",
    "PathLike",
    "cause",
    "is_path",
    "locations",
]

Location.register(WebUrl, Url, LocalPath)


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike | Location)


def locations(argument: str, given: Any) -> tuple[Location, ...]:
    """Convert an argument that is None, a path or a list of paths to locations."""
    paths = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(map(is_path, paths)):
        raise InputError(f"`{argument}` must be the path of a file, not a {type(given).__name__}.")
    return tuple(map(Location.of, paths))
