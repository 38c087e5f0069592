"""Whether a store still has all its arrays, and whether two stores hold the same result."""

import json
import re
import zlib

from fcscale.errors import FcscaleError
from fcscale.places.location import Location
from fcscale.store import layout
from fcscale.store.arrays import Array
from fcscale.store.metadata import read_group
from fcscale.store.reading import Contents

_FIELD = re.compile(r'"field": "(\w+)"')  # as a transform's chain names one


def _arrays(store: Contents) -> list[Array]:
    """Open all that a store of clusters, a segmentation or an atlas must have."""
    attributes, parameters = store.attrs, store.attrs["parameters"]
    names, groups, arrays = ["centroids", "sizes"], [attributes], []
    if store.kind == layout.ATLAS:
        names += ["subject_counts"]
        names += ["exemplars", "landmarks"] * bool(
            parameters.get("bundles") and not attributes.get("whole_tracts")
        )
        for subject in attributes["subjects"]:
            held = ["transform", "labels", "sizes", "length_sums"] + ["weight_sums"] * subject[
                "weights"
            ]
            arrays += [store.array(name, subject["folder"]) for name in held]
            if (group := read_group(store.place / layout.SUBJECTS / subject["folder"])) is None:
                raise FileNotFoundError(subject["folder"])
            groups.append(group)
    else:
        names += ["labels", "lengths"] + ["streamlines"] * (not store.pruned)
        names += ["weights"] * bool(attributes["weights"]) + ["atlas_centroids"] * (
            "template" in attributes
        )
        names += ["group_members", "group_offsets"] * bool(attributes.get("group_names"))
    fields = [
        layout.open_field(store.place, name) for name in set(_FIELD.findall(json.dumps(groups)))
    ]
    return arrays + fields + [store.array(name) for name in names]


def whole_store(place: Location, *kinds: str) -> Contents | None:
    """Open a finished store if none of its arrays or chunks is missing or cut short."""
    try:
        store = Contents(place, *kinds)
        return store if all(array.is_whole() for array in _arrays(store)) else None
    except (FcscaleError, OSError):
        return None


def content_of(store: Contents) -> list[object]:
    """A summary that is equal for two subjects' stores only if every later step would read the same."""
    checksums = []
    for name in ["lengths", "labels", "centroids"] + ["weights"] * bool(store.attrs["weights"]):
        checksums.append(0)
        for block in store.array(name).blocks():
            checksums[-1] = zlib.crc32(block.ravel().data, checksums[-1])
    sources = [{**source, "path": None, "fingerprint": None} for source in store.attrs["sources"]]
    return [
        checksums,
        sources,
        *map(store.attrs.get, ("parameters", "names", "alignment", "chain")),
    ]
