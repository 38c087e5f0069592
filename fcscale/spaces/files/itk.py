"""The files of ITK, and so of ANTs and 3D Slicer: text, MATLAB 4, HDF5, and fields in NIfTI."""

import re
import struct
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import check_expansion, damaged
from fcscale.places.location import Location, cause
from fcscale.spaces.files.itk_classes import KIND, ItkTransform, class_of, fixed_to_moving
from fcscale.spaces.files.nifti import Nifti
from fcscale.spaces.files.parsed import TransformFile, lines_of, malformed, numbers_in, whole_bytes
from fcscale.spaces.files.vectors import VectorImage, check_voxels, flip_lps

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
RAS_INTENT, LPS_INTENT = 1006, 1007
_TEXT = re.compile(r"^[^\S\n]*Transform[^\S\n]*:", re.MULTILINE)
_MATLAB = re.compile(rb".{20}[A-Za-z0-9]+_(double|float)_[0-9]_[0-9]\0", re.DOTALL)
_MATLAB_TYPES = {0: "<f8", 10: "<f4", 1000: ">f8", 1010: ">f4"}
_BUILT_IN_FILTERS = (1, 2, 3)  # deflate, shuffle and checksum: any other would load a plug-in
_NAME_BYTES = 1024


def is_text(text: str) -> bool:
    return bool(_TEXT.search(text))


def is_matlab(head: bytes) -> bool:
    return b"\0" in head[:4] and bool(_MATLAB.match(head))


def _parsed(file: Location, records: list[ItkTransform]) -> TransformFile:
    return TransformFile(file, "itk", fixed_to_moving(file, records).inverse())


def _check_parts(file: Location, count: int) -> None:
    if count > limits.TRANSFORMS + 1:  # a composite itself is one
        raise InputError(
            f"{file}: holds over {limits.TRANSFORMS} transforms, the limit. "
            "Save only those that you need."
        )


def read_text(file: Location, text: str) -> TransformFile:
    entries: list[dict[str, str]] = []
    for line in lines_of(text):
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            entries.append({})
            _check_parts(file, len(entries))
        known = key in ("Transform", "Parameters", "FixedParameters")
        if not known or not entries or key in entries[-1]:
            raise malformed(file, KIND, f"the line {line[:40]!r} is out of place")
        entries[-1][key] = value
    records = [
        ItkTransform(
            entry["Transform"],
            numbers_in(file, KIND, entry.get("Parameters", "")),
            numbers_in(file, KIND, entry.get("FixedParameters", "")),
        )
        for entry in entries
    ]
    return _parsed(file, records)


def _matlab_variable(file: Location, data: bytes, offset: int) -> tuple[str, np.ndarray, int]:
    """The name, values and end of a MATLAB 4 variable. SciPy would allocate all that a header
    claims."""
    for order in "<>":
        kind, rows, columns, imaginary, name_bytes = struct.unpack(
            f"{order}5I", data[offset : offset + 20].ljust(20, b"\xff")
        )
        if _MATLAB_TYPES.get(kind, "").startswith(order) and not imaginary:
            dtype, start = np.dtype(_MATLAB_TYPES[kind]), offset + 20 + name_bytes
            end = start + rows * columns * dtype.itemsize
            if end <= len(data):
                name = data[offset + 20 : start].rstrip(b"\0").decode("latin-1")
                with np.errstate(invalid="ignore"):
                    return name, np.frombuffer(data[start:end], dtype).astype(float), end
    raise damaged(file, "one of its MATLAB variables cannot be read")


def read_matlab(file: Location, gzipped: bool) -> TransformFile:
    data = whole_bytes(file, gzipped)
    records, offset = [], 0
    while offset < len(data):
        name, parameters, offset = _matlab_variable(file, data, offset)
        _, fixed, offset = _matlab_variable(file, data, offset)
        records.append(ItkTransform(name, parameters, fixed))
        _check_parts(file, len(records))
    if len(records) == 1 and records[0].name.startswith("CompositeTransform"):
        raise InputError(
            f"{file}: holds a composite without its parts, which ITK cannot read back from a .mat "
            "either. Save the transform again, as .h5 or .tfm."
        )
    return _parsed(file, records)


class _Hdf5:
    """A reader of ITK's HDF5 that follows no link to another file, and trusts no declared size."""

    def __init__(self, file: Location) -> None:
        self.file, self.values, self.bytes = file, 0, 0

    def _elsewhere(self) -> InputError:
        return InputError(
            f"{self.file}: keeps its data behind a link, in another file or in a plug-in's "
            "format. Write it again with ITK."
        )

    def _member(self, group: Any, name: str) -> Any:
        import h5py

        if not isinstance(group.get(name, getlink=True), h5py.HardLink | None):
            raise self._elsewhere()
        return group[name]

    def _dataset(self, group: Any, name: str) -> Any:
        dataset = self._member(group, name)
        options = dataset.id.get_create_plist()
        filters = [options.get_filter(number)[0] for number in range(options.get_nfilters())]
        if dataset.is_virtual or dataset.external or set(filters) - set(_BUILT_IN_FILTERS):
            raise self._elsewhere()
        if len(dataset.shape) != 1:
            raise malformed(self.file, KIND, f"its {name} is not a list")
        held = max([*dataset.shape, *(dataset.chunks or ())])  # a chunk is unpacked whole
        self.values, self.bytes = self.values + held, self.bytes + held * dataset.dtype.itemsize
        check_voxels(self.file, self.values // 3)
        check_expansion(self.file, self.file.size(), self.bytes)
        return dataset

    def _numbers(self, group: Any, what: str) -> np.ndarray:
        # ITK long wrote the names without their s.
        for name in (f"Transform{what}", f"Tranform{what}"):
            if group.get(name, getlink=True) is not None:
                dataset = self._dataset(group, name)
                if dataset.dtype.kind not in "iuf" or dataset.dtype.itemsize > 8:
                    raise malformed(self.file, KIND, f"its {name} are not numbers")
                return dataset[()]
        return np.empty(0)

    def _record(self, group: Any) -> ItkTransform:
        import h5py

        dataset = self._dataset(group, "TransformType")
        is_string = h5py.check_string_dtype(dataset.dtype) and dataset.dtype.itemsize < _NAME_BYTES
        if dataset.shape != (1,) or not is_string:
            raise malformed(self.file, KIND, "a transform has no name")
        name = bytes(dataset[0]).decode("latin-1")
        class_of(self.file, name)
        with np.errstate(invalid="ignore"):
            fixed = self._numbers(group, "FixedParameters").astype(float)
        return ItkTransform(name, self._numbers(group, "Parameters"), fixed)

    def records(self, root: Any) -> list[ItkTransform]:
        if root.get("TransformGroup", getlink=True) is None or "Format" in root.attrs:
            raise InputError(
                f"{self.file}: is HDF5, but not ITK's: perhaps X5, MINC or MATLAB. Save the "
                "transform for ITK, as .h5, as .tfm or as a displacement field in NIfTI."
            )
        parts = self._member(root, "TransformGroup")
        _check_parts(self.file, len(parts))
        return [self._record(self._member(parts, str(number))) for number in range(len(parts))]


def read_hdf5(file: Location) -> TransformFile:
    import h5py

    try:
        with file.open() as stream, h5py.File(stream, "r") as root:
            records = _Hdf5(file).records(root)
    except InputError:
        raise
    except Exception as error:  # h5py has no exception of its own, and raises nearly every other
        raise damaged(file, f"cannot be read as ITK's HDF5 ({cause(error)[:200]})") from error
    return _parsed(file, records)


def displacements(nifti: Nifti) -> VectorImage:
    """A field's displacements in RAS. ITK takes them as LPS, unless they have the intent code 1006."""
    vectors = nifti.vectors("itk")
    if nifti.intent != RAS_INTENT:
        flip_lps(vectors)
    return VectorImage(nifti.file, vectors, nifti.geometry("itk").affine)


def read_field(nifti: Nifti, image: VectorImage) -> TransformFile:
    notes = []
    if nifti.intent == RAS_INTENT:
        notes.append(
            f"{nifti.file}: has the intent code {RAS_INTENT}, so its vectors were taken as RAS, as "
            f"ITK now takes them. If they are LPS, as ANTs writes them, set the code to {LPS_INTENT}."
        )
    return TransformFile(nifti.file, "itk", image.pull(positions=False).inverse(), tuple(notes))
