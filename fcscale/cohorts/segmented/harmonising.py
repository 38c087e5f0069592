"""Giving all of a cohort's stores the same bundles, one common space, and one direction for each.

A bundle keeps its number when others are added, so no streamline's label has to change here.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from fcscale.cohorts.segmented.common_space import TEMPLATE_SUBJECTS, registered, template_of
from fcscale.errors import FcscaleError
from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.streamlines.geometry import POINTS, canonical
from fcscale.methods.numbering import write_clusters
from fcscale.places.location import Location
from fcscale.progress import log, some
from fcscale.results.direction import reversed_where
from fcscale.store.draft import digest
from fcscale.store.metadata import write_group
from fcscale.store.reading import Contents

_MEMBERS = "harmonised_with"  # the attribute: a digest of the cohort that the store was fitted to


def _bundles(store: Contents, names: list[str]) -> Clusters:
    """A store's centroids and sizes, with a row for each of `names`."""
    sizes, stored_names = store.sizes(), store.attrs["names"]
    rows = np.flatnonzero(sizes).tolist()
    if any(names[row : row + 1] != [stored_names[row]] for row in rows):
        raise FcscaleError(f"{store.place}: numbers its bundles otherwise.")
    bundles = Clusters(
        np.full((len(names), POINTS, 3), np.nan, np.float32), np.zeros(len(names), int)
    )
    bundles.centroids[rows], bundles.sizes[rows] = canonical(store.centroids()[rows]), sizes[rows]
    return bundles


def _template(stores: list[Contents], names: list[str]) -> np.ndarray:
    """Build the template from evenly spread subjects, and any other with a bundle that those lack."""
    step, sample = -(-len(stores) // TEMPLATE_SUBJECTS), []
    seen = np.zeros(len(names), bool)
    for number, store in enumerate(stores):
        with suppress(FcscaleError, OSError):  # reported when it is updated
            centroids, sizes = _bundles(store, names)
            if sizes.any() and (number % step == 0 or sizes[~seen].any()):
                sample.append(centroids)
                seen |= sizes > 0
    return template_of(sample) if sample else np.full((len(names), POINTS, 3), np.nan)


def _update(store: Contents, names: list[str], template: np.ndarray, members: str) -> None:
    centroids, sizes = _bundles(store, names)
    affine, backwards, placement = registered(centroids, template)
    bundles = Clusters(reversed_where(centroids, backwards), sizes)
    attributes = store.attrs | {
        "names": names,
        "thresholds_mm": [0.0] * len(names),
        "alignment": affine.tolist(),
        "placement": placement.recorded(),
        "job": digest([store.attrs["recipe"], members]),
        _MEMBERS: members,
    }
    if not np.array_equal(bundles.centroids, store.centroids(), equal_nan=True):
        # If the run is killed while the arrays change, the next imports this subject again.
        write_group(store.place, store.attrs | {"recipe": None})
        attributes |= write_clusters(store.place, bundles, store.attrs["streamlines"])
    write_group(store.place, attributes)
    store.attrs = attributes


def harmonise(places: Mapping[str, Location], names: list[str]) -> None:
    """Give the finished stores, by subject, the same bundles, one space and one direction."""
    stores, problems = {}, defaultdict(list)
    for subject, place in places.items():
        with suppress(FcscaleError, OSError):  # `measure` reports a damaged store
            stores[subject] = Contents(place)
    members = digest([names, [store.attrs.get("recipe") for store in stores.values()]])
    stale = [subject for subject, store in stores.items() if store.attrs.get(_MEMBERS) != members]
    if stale:
        template = _template(list(stores.values()), names)
    for subject in stale:
        try:
            _update(stores[subject], names, template, members)
        except FcscaleError as error:
            problems[f"{error} Give it again, with --force."].append(subject)
    for subject, store in stores.items():
        if problem := (store.attrs.get("placement") or {}).get("problem"):
            problems[problem].append(subject)
    for problem, subjects in problems.items():
        log.warning(f"{some(subjects)}: {problem}")
