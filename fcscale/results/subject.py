"""A subject's labelled streamlines, whether the labels are in its own store or in an atlas."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcscale.errors import InputError
from fcscale.spaces.stored import alignment_of, source_transform, subject_transform
from fcscale.spaces.transform import Transform
from fcscale.store.arrays import Array
from fcscale.store.metadata import damaged
from fcscale.store.reading import Contents


@dataclass(frozen=True)
class LabelledSubject:
    """One subject's labelled streamlines, in its own store or in an atlas.

    They pass through three spaces: each source's native one, the store's, and the common space of
    the atlas. The centroids are in the common space if `result` is an atlas, and else in the
    store's.
    """

    name: str
    result: Contents  # its own clusters or segmentation, or an atlas that it is in
    member: dict[str, Any] | None = None  # its entry in that atlas

    def _array(self, name: str) -> Array:
        return self.result.array(name, self.member["folder"] if self.member else None)

    def store(self) -> Contents:
        """The store of the subject's streamlines. Raise `InputError` if an atlas has lost it."""
        return self.result.subject_store(self.member) if self.member else self.result

    def store_if_found(self) -> Contents | None:
        try:
            return self.store()
        except InputError:
            return None

    def labels(self) -> Array:
        return self._array("labels") if self.member else self.result.column("labels")

    @property
    def streamline_count(self) -> int:
        """How many streamlines it has; in an atlas, whose attributes do not say, the average subject's."""
        return self.result.attrs["streamlines"] // len(
            self.result.attrs["subjects"] if self.member else [self]
        )

    def labels_of(self, store: Contents) -> Array:
        """The labels, checked to be one for each streamline of its `store`."""
        if len(labels := self.labels()) != len(store.rows):
            raise damaged(self.result.place, f"{self.name} lacks a label for each streamline")
        return labels

    def sizes(self) -> np.ndarray:
        if not self.member:
            return self.result.sizes()
        if len(sizes := self._array("sizes").read()) != len(self.result.array("centroids")):
            raise damaged(self.result.place, f"{self.name} lacks a size for each bundle")
        return sizes

    def length_sums(self) -> np.ndarray:
        if self.member:
            return self._array("length_sums").read()
        return self.result.sums_by_label(self.result.rows.lengths)

    @property
    def is_weighted(self) -> bool:
        return bool((self.member or self.result.attrs).get("weights"))

    def weight_sums(self) -> np.ndarray | None:
        if self.member:
            return self._array("weight_sums").read() if self.is_weighted else None
        weights = self.result.weights()
        return None if weights is None else self.result.sums_by_label(weights)

    def to_store(self) -> list[Transform]:
        """The transform from each source's native space to the store's."""
        return self._from_sources(Transform())

    def native_to_centroids(self) -> list[Transform]:
        return self._from_sources(self.to_centroids())

    def native_to_common(self) -> list[Transform]:
        return self._from_sources(self.to_common())

    def _from_sources(self, onward: Transform) -> list[Transform]:
        """Each source's transform, then `onward`. Equal ones are one object, as there may be
        thousands."""
        store, by_key = self.store(), {}
        keys = [
            repr((source["transform"], source.get("chain"))) for source in store.attrs["sources"]
        ]
        for key, source in zip(keys, store.attrs["sources"], strict=True):
            if key not in by_key:
                by_key[key] = source_transform(store, source).then(onward)
        return [by_key[key] for key in keys]

    def to_centroids(self) -> Transform:
        """The transform from the store's space to that of the centroids."""
        return subject_transform(self.result, self.member) if self.member else Transform()

    def to_common(self) -> Transform:
        """The transform from the store's space to the common one. Clusters stay where they are."""
        return self.to_centroids() if self.member else alignment_of(self.result)

    def placement(self) -> dict[str, Any]:
        """The recorded distance and problem of the registration: None for clusters, and in 1.0.0."""
        recorded = (self.member or self.result.attrs).get("placement")
        return recorded or {"distance_mm": None, "problem": None}


def members_of(atlas: Contents) -> list[LabelledSubject]:
    return [LabelledSubject(member["name"], atlas, member) for member in atlas.attrs["subjects"]]
