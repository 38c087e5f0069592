"""A subject of an atlas: its store of clusters, and its transform into the common space."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcscale.places.location import Location
from fcscale.spaces.alignment import LANDMARKS
from fcscale.spaces.transform import Transform
from fcscale.spaces.warping import Deformation
from fcscale.store.names import folder_name
from fcscale.store.reading import Contents


@dataclass(frozen=True)
class AtlasSubject:
    name: str
    store: Contents
    rows: slice  # of its centroids, among all subjects'
    matrix: np.ndarray | None = None  # from its store's space to the atlas's,
    deformation: Deformation | None = None  # and then this
    partial: bool = False  # it covers only part of the brain, and so does not define the atlas

    @property
    def folder(self) -> str:
        return folder_name(self.name)

    def transform(self) -> Transform:
        return Transform.of(self.matrix, self.deformation and self.deformation.field())

    def native_centroids(self, rows: slice) -> np.ndarray:
        """Some of the subject's centroids, in its store's space. The largest clusters come first."""
        array = self.store.array("centroids")
        return self.store.finite(array.read(slice(rows.start, min(rows.stop, len(array)))))

    def centroids(self, rows: slice) -> np.ndarray:
        """Some of the subject's centroids, in the atlas's space."""
        return self.transform()(self.native_centroids(rows))

    def landmarks(self) -> np.ndarray:
        return self.centroids(slice(0, LANDMARKS))

    def described(self, atlas: Location) -> dict[str, Any]:
        """The subject's entry in the atlas's attribute `subjects`."""
        attributes, place = self.store.attrs, self.store.place.resolved()
        local = not (place.is_url or atlas.is_url)
        return {
            "name": self.name,
            "folder": self.folder,
            "store": place.recorded,
            "relative": os.path.relpath(place.address, atlas.address) if local else None,
            "job": attributes["job"],
            "weights": bool(attributes["weights"]),
        }
