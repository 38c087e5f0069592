"""What to measure: the maps, and how profiles are made."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location, is_path
from fcscale.progress import some
from fcscale.results.direction import CENTROID, checked_direction

RESAMPLE, NEAREST = "resample", "nearest"
EQUAL, DENSITY = "equal", "density"
DEFAULT_NODES = 100

BUNDLE_COLUMNS = ("subject", "bundle", "name", "count", "mean_length_mm", "volume_mm3")
NODE_COLUMNS = ("subjectID", "tractID", "nodeID")
_TAKEN = (*BUNDLE_COLUMNS, *NODE_COLUMNS, "sessionID")  # AFQ-Insight takes the last for a key

Range = tuple[float, float]


def _bound(text: Any, otherwise: float) -> float:
    return otherwise if text is None or not str(text).strip() else float(text)


def _valid_range(name: str, given: Any) -> Range:
    try:
        low, high = given.split(":") if isinstance(given, str) else given
        bounds = _bound(low, -math.inf), _bound(high, math.inf)
    except (TypeError, ValueError):
        bounds = math.nan, math.nan
    if not name or not bounds[0] < bounds[1]:
        shown = f"{name}={given}" if name else given
        raise InputError(f"--valid {shown}: must be NAME=LOW:HIGH with LOW < HIGH, such as MK=0:3.")
    return bounds


def _valid_ranges(given: Any) -> dict[str, Range]:
    """Parse `--valid`: None, a mapping, or one or several of `NAME=LOW:HIGH`."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [str(one).rpartition("=")[::2] for one in _listed(given)]
    ranges = {str(name).strip(): _valid_range(name, bounds) for name, bounds in pairs}
    if len(ranges) < len(pairs):
        raise InputError("--valid is given twice for one map. Give each map one range.")
    return ranges


@dataclass(frozen=True)
class ProfileSettings:
    """All options that decide the numbers of a subject."""

    nodes: int = DEFAULT_NODES
    rule: str = RESAMPLE
    direction: str = CENTROID
    weighting: str = EQUAL
    valid: dict[str, Range] = field(default_factory=dict)  # by a map's name

    @classmethod
    def checked(
        cls, nodes: int, rule: str, direction: str, weighting: str, valid: Any
    ) -> "ProfileSettings":
        return cls(
            limits.whole("--nodes", nodes, 2, limits.NODES),
            limits.choice("--profile", rule, (RESAMPLE, NEAREST)),
            checked_direction(direction),
            limits.choice("--weighting", weighting, (EQUAL, DENSITY)),
            _valid_ranges(valid),
        )

    def check_valid(self, maps: list[str]) -> None:
        for name in self.valid:
            if name not in maps:
                known = f"The maps are {some(maps)}." if maps else "Add it with --map."
                raise InputError(f"--valid {name}: there is no map of that name. {known}")


def _listed(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [] if given is None else [given]


def check_map_names(names: list[str]) -> None:
    limits.whole("The number of maps", len(names), 0, limits.MAPS)
    for name in names:
        if name in _TAKEN:
            raise InputError(f"The map `{name}` has the name of another column. Rename it.")
        if names.count(name) > 1:
            raise InputError(f"The map `{name}` is given twice. Give each map its own name.")


def _pair(given: Any) -> tuple[Any, Any]:
    if not isinstance(given, str):
        return "", given
    name, equals, image = given.partition("=")
    if equals and "://" not in name:  # a URL's query has the sign too
        return name, image
    # A bare word is an array of the source, under its own name. A file's name would be a poor one.
    return ("", given) if {".", "/", os.sep} & set(given) else (given, given)


def checked_maps(given: Any) -> dict[str, str]:
    """Parse `--map`: None, a mapping, or one or several of `NAME=IMAGE`."""
    pairs = list(given.items() if isinstance(given, Mapping) else map(_pair, _listed(given)))
    for name, image in pairs:
        if not (isinstance(name, str) and name.strip() and is_path(image) and str(image)):
            place = Location.of(image) if is_path(image) and str(image) else image
            shown = f"{name}={place}" if name else place
            raise InputError(f"--map {shown}: must be NAME=IMAGE, such as FA=fa.nii.gz.")
    check_map_names([name.strip() for name, _ in pairs])
    return {name.strip(): _text(image) for name, image in pairs}


def _text(image: Any) -> str:
    return image.address if isinstance(image, Location) else os.fspath(image)
