"""Which labels of a parcellation are regions, and what they are called."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.images.parcellation import read_parcellation
from fcscale.places.location import Location
from fcscale.spaces.transform import Transform
from fcscale.tractometry.inputs import Inputs
from fcscale.tractometry.maps import AbsentError
from fcscale.tractometry.regions.connections import EndRegions, RegionVolume

# FreeSurfer's white matter and fluid would take most ends. These are their names in its own table,
# and as other tables spell them out.
_NO_REGION = re.compile(
    r"(cerebral|cerebell(um|ar)|unsegmented).?white.?matter|ventricle|inf.lat.vent|^csf$"
    r"|cerebrospinal|hypointensit|^(cc|corpus.callosum).(mid.)?(posterior|central|anterior)$"
    r"|^wm.[lr]h.|^unknown$|^ctx.[lr]h.unknown$",
    re.IGNORECASE,
)
_FREESURFER_WHITE_MATTER = {2, 41}  # its two largest labels
_FREESURFER_NO_REGION = [2, 4, 5, 7, 14, 15, 24, 41, 43, 44, 46, 72, 77, 78, 79, 80, 81, 82]
_FREESURFER_NO_REGION += [251, 252, 253, 254, 255, 1000, 2000]
_FREESURFER_SHARE = 0.25  # of the labelled voxels. Two regions of grey matter are far smaller


def regions_among(names: dict[int, str], file: Location) -> dict[int, str]:
    """The entries of a table of names that are regions."""
    regions = {label: name for label, name in sorted(names.items()) if not _NO_REGION.search(name)}
    if not 1 <= len(regions) <= limits.REGIONS:
        raise InputError(
            f"{file}: names {len(regions):,} regions besides white matter and fluid, and there "
            f"must be 1 to {limits.REGIONS:,}."
        )
    return regions


def _numbered(file: Location, labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Number the regions by their labels, as tck2connectome does without a table."""
    if (largest := int(labels.max())) > limits.REGIONS:
        raise InputError(
            f"{file}: has the label {largest:,}, and a connectome has at most {limits.REGIONS:,} "
            "rows. Give --region-names, so that it has a row for each name."
        )
    sizes = np.bincount(labels[labels > 0], minlength=max(_FREESURFER_WHITE_MATTER) + 1)
    two = np.argsort(sizes)[-2:]
    is_freesurfer = set(two.tolist()) == _FREESURFER_WHITE_MATTER
    if not is_freesurfer or sizes[two].sum() < _FREESURFER_SHARE * sizes.sum():
        return labels.astype(np.uint16), []
    numbers = np.where(np.isin(labels, _FREESURFER_NO_REGION), 0, labels).astype(np.uint16)
    return numbers, [
        f"{file}: has FreeSurfer's labels, so its white matter and fluid are no regions."
    ]


def _named(file: Location, labels: np.ndarray, names: dict[int, str]) -> np.ndarray:
    known, numbers = np.array([0, *names], np.int64), np.zeros(labels.shape, np.uint16)
    for plane, out in zip(labels, numbers, strict=True):
        places = np.minimum(np.searchsorted(known, plane), len(known) - 1)
        out[:] = np.where(known[places] == plane, places, 0)
    if not numbers.any():
        raise InputError(f"{file}: has none of the labels of --region-names. Give its own table.")
    return numbers


def opened_parcellation(file: Location, names: dict[int, str] | None) -> RegionVolume:
    labels, affine, notes = read_parcellation(file)
    if names is None:
        numbers, more = _numbered(file, labels)
        return RegionVolume(file, numbers, affine, int(labels.max()), None, notes + more)
    numbers = _named(file, labels, names)
    return RegionVolume(file, numbers, affine, len(names), list(names.values()), notes)


@dataclass
class RegionSource:
    """Where the subjects' regions come from: their own parcellations, or a template's."""

    names: dict[int, str] | None  # by rising label
    template: Location | None = None
    to_template: Transform = Transform()  # from the result's common space

    @cached_property
    def _template(self) -> RegionVolume:
        assert self.template is not None
        return opened_parcellation(self.template, self.names)

    def of(self, inputs: Inputs) -> EndRegions:
        if self.template is not None:
            moves = inputs.subjects[0].native_to_common()
            return EndRegions(self._template, [move.then(self.to_template) for move in moves])
        if inputs.regions is None:
            raise AbsentError(inputs.missing_regions or "It has no parcellation.")
        if not inputs.regions.exists():
            raise AbsentError(str(inputs.regions.absence("file")))
        inputs.regions.require_file()
        return EndRegions(opened_parcellation(inputs.regions, self.names), None)
