"""The `zarr.json` of a group or an array, and the errors for a damaged store."""

import json
from typing import Any

from fcscale.errors import InputError
from fcscale.places.location import Location

METADATA = "zarr.json"


def damaged(place: Location, why: str) -> InputError:
    return InputError(f"{place}: {why}. The store is damaged: copy or compute it again.")


def missing_chunk(place: Location, key: str) -> InputError:
    return InputError(
        f"{place}: its chunk {key} is missing. The store is damaged: copy or compute it again. If "
        "zarr left the chunk out for holding only the fill value, write the array with "
        "`config={'write_empty_chunks': True}`."
    )


def read_metadata(place: Location) -> dict[str, Any]:
    try:
        metadata = json.loads((place / METADATA).read_small())
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise damaged(place, f"its {METADATA} is not JSON") from error
    if not isinstance(metadata, dict):
        raise damaged(place, f"its {METADATA} is not Zarr's")
    return metadata


def write_metadata(place: Location, kind: str, fields: dict[str, Any]) -> None:
    place.make_dir()
    text = json.dumps({"zarr_format": 3, "node_type": kind} | fields, indent=1, allow_nan=False)
    (place / METADATA).write(text.encode())


def write_group(place: Location, attributes: dict[str, Any]) -> None:
    write_metadata(place, "group", {"attributes": attributes})


def read_group(place: Location) -> dict[str, Any] | None:
    """A group's attributes, or None if there is no group."""
    if not (place / METADATA).exists():
        return None
    attributes = read_metadata(place).get("attributes")
    return attributes if isinstance(attributes, dict) else {}
