"""Writing a volume as a gzipped NIfTI image."""

import zlib

import numpy as np

from fcscale.formats.tractograms.base import Grid
from fcscale.places.location import Location

_GZIP = 31  # zlib's code for a gzip stream; its header has no time, so a map's bytes repeat
_DATA_AT = 352


def _header(grid: Grid, description: str) -> bytes:
    import nibabel

    header, affine = nibabel.Nifti1Header(endianness="<"), np.array(grid.affine)
    header.set_data_shape(grid.shape)
    header.set_data_dtype(np.float32)
    header.set_sform(affine, "scanner")
    header.set_qform(affine, "scanner")
    if not np.allclose(header.get_qform(), affine, atol=1e-3):  # a qform cannot shear
        header["qform_code"] = 0
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header["vox_offset"], header["descrip"] = _DATA_AT, description
    return bytes(header.binaryblock).ljust(_DATA_AT, b"\0")


def write_volume(file: Location, grid: Grid, values: np.ndarray, description: str) -> None:
    """Write an image of float32 from flat `values`, with the first axis fastest."""
    packer = zlib.compressobj(1, wbits=_GZIP, strategy=zlib.Z_RLE)  # a map is mostly zeros
    with file.writing() as stream:
        stream.write(packer.compress(_header(grid, description)))
        for layer in values.reshape(grid.shape[2], -1):
            stream.write(packer.compress(layer.astype("<f4").data))
        stream.write(packer.flush())
